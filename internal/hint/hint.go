// Package hint reads what a caller asks of one statement, in a comment or in
// its context.
package hint

import (
	"context"
	"fmt"
	"strings"
	"time"
)

// Hints are the requests made of one statement.
type Hints struct {
	Bypass bool
	TTL    time.Duration // positive if given
	// WriteBehind asks for a write to be acknowledged before it is sent.
	WriteBehind bool
	// Listens is for a connection that is made only so that its handle follows a
	// feed. Until it reads or writes, that handle is nobody's peer.
	Listens bool
	// Computation, if not nil, is the *store.Computation that the statement is a part of.
	Computation interface{ Spoil() }
}

type contextKey struct{}

// NewContext returns a context that carries h.
func NewContext(ctx context.Context, h Hints) context.Context {
	return context.WithValue(ctx, contextKey{}, h)
}

// FromContext returns the hints that ctx carries.
func FromContext(ctx context.Context) Hints {
	h, _ := ctx.Value(contextKey{}).(Hints)
	return h
}

// Prefix begins every hint in a comment.
const Prefix = "sqlcache:"

// AddComment adds the hints found in the text of a SQL comment.
func (h *Hints) AddComment(comment string) error {
	for {
		_, rest, found := strings.Cut(comment, Prefix)
		if !found {
			return nil
		}
		rest = strings.TrimLeft(rest, " ")
		end := strings.IndexAny(rest+" ", " \t\r\n,;*")
		if err := h.add(rest[:end]); err != nil {
			return err
		}
		comment = rest[end:]
	}
}

func (h *Hints) add(word string) error {
	if word == "bypass" {
		h.Bypass = true
		return nil
	}
	if word == "write-behind" {
		h.WriteBehind = true
		return nil
	}
	value, ok := strings.CutPrefix(word, "ttl=")
	if !ok {
		return fmt.Errorf("unknown hint %q: want sqlcache:bypass or sqlcache:ttl=30s, or on an UPDATE sqlcache:write-behind", Prefix+word)
	}
	ttl, err := time.ParseDuration(value)
	if err != nil || ttl < 0 {
		return fmt.Errorf("hint %q: want a duration such as 30s", Prefix+word)
	}
	h.TTL, h.Bypass = ttl, h.Bypass || ttl == 0
	return nil
}
