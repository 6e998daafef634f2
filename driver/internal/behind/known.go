package behind

import (
	"context"
	"strconv"
	"sync"
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// knowledge is what the database has said of tables, statements and the time.
type knowledge struct {
	targets  answers[describedTarget]
	accepted answers[bool]
	skews    answers[time.Duration]
}

type describedTarget struct {
	target  *dialect.Target
	refusal dialect.Refusal
}

// answers has one caller ask a question for all who have it.
type answers[V any] struct {
	mu    sync.Mutex // guards known
	known map[question]*answer[V]
}

type question struct {
	view store.ViewID
	text string
}

type answer[V any] struct {
	given chan struct{}
	value V
	lasts bool
}

// get returns the zero V if ctx ends first.
func (a *answers[V]) get(ctx context.Context, key question, ask func() (value V, lasts bool)) (value V) {
	const most = 128
	a.mu.Lock()
	found, asked := a.known[key]
	if !asked {
		if found = (&answer[V]{given: make(chan struct{})}); len(a.known) == most || a.known == nil {
			a.known = map[question]*answer[V]{}
		}
		a.known[key] = found
	}
	a.mu.Unlock()
	if asked {
		select {
		case <-found.given:
			if found.lasts {
				return found.value
			}
		case <-time.After(stallPatience / 2): // the asker's connection may have died
		case <-ctx.Done():
			return value
		}
		value, _ = ask()
		return value
	}
	defer func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		if close(found.given); !found.lasts && a.known[key] == found {
			delete(a.known, key)
		}
	}()
	found.value, found.lasts = ask()
	return found.value
}

func (k *knowledge) target(ctx context.Context, s Session, view *store.View, schema, name string) (*dialect.Target, dialect.Refusal) {
	t := k.targets.get(ctx, question{view.ID(), schema + "\x00" + name}, func() (t describedTarget, lasts bool) {
		t.target, t.refusal = s.Target(ctx, schema, name)
		return t, t.refusal.Reason != reason.NoCatalog
	})
	if t.target == nil && t.refusal.Reason == "" {
		t.refusal.Reason = reason.Cancelled
	}
	return t.target, t.refusal
}

// accepts reports whether the database would run statements of this shape for the session.
func (k *knowledge) accepts(ctx context.Context, s Session, c *dialect.Candidate, step dialect.Step) bool {
	return k.accepted.get(ctx, question{c.View.ID(), shapeOf(c.Tokens)}, func() (accepted, lasts bool) {
		_, err := s.Ask(ctx, "EXPLAIN "+step.Text, step.Args)
		return err == nil, err == nil
	})
}

// now returns the time by the server's clock, which is read once a minute.
func (k *knowledge) now(ctx context.Context, s Session) time.Time {
	clock := s.Grammar().Now
	if clock == "" {
		return time.Now()
	}
	minute := strconv.FormatInt(time.Now().Unix()/60, 10)
	skew := k.skews.get(ctx, question{text: minute}, func() (time.Duration, bool) {
		before := time.Now()
		rows, err := s.Ask(ctx, "SELECT "+clock, nil)
		if err != nil || len(rows) == 0 {
			return 0, false
		}
		micros, err := strconv.ParseInt(rows[0][0], 10, 64)
		// The least correction that the reading calls for: none, if the clocks may agree.
		server := time.UnixMicro(micros)
		return max(0, time.Until(server)) + min(0, server.Sub(before)), err == nil
	})
	return time.Now().Add(skew)
}
