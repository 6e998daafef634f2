package coherence

import (
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/sqlcache-go/sqlcache/coherence/internal/protocol"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// A stateLog reports each change of a bus's state once.
type stateLog struct {
	*slog.Logger
	down, suspended bool // used by Bus.watch alone

	mu   sync.Mutex // guards last
	last map[error]protocol.Time
}

func (l *stateLog) link(up bool, err error) {
	switch {
	case up && l.down:
		l.Info("sqlcache: NATS is reachable again")
	case !up && !l.down:
		l.Warn("sqlcache: NATS is unreachable", "cause", describe(err))
	}
	l.down = !up
}

// hits gives a new member a beat's time to start serving.
func (l *stateLog) hits(members []*Member) {
	serving := len(members) > 0
	for _, m := range members {
		if m.lease.Holds(store.Now()) {
			continue
		}
		if serving = false; l.suspended || !m.hasServed() && now() < m.joined+protocol.BeatInterval {
			continue
		}
		if status := m.status(); !status.Serving {
			l.suspended = true
			l.Warn("sqlcache: hits are suspended", "waiting_for", strings.Join(status.WaitingFor, "; "))
		}
	}
	if serving && l.suspended {
		l.suspended = false
		l.Info("sqlcache: hits have resumed")
	}
}

// unreadable logs the first of each run of such messages.
func (l *stateLog) unreadable(err error) {
	const quiet = time.Minute
	l.mu.Lock()
	defer l.mu.Unlock()
	if last, seen := l.last[err]; !seen || now() > last+quiet {
		l.Warn("sqlcache: ignoring " + err.Error())
	}
	if l.last == nil {
		l.last = map[error]protocol.Time{}
	}
	l.last[err] = now()
}
