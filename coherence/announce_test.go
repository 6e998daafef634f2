package coherence

import (
	"testing"

	"github.com/sqlcache-go/sqlcache/coherence/internal/protocol"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func newStore(t *testing.T, opts sqlcache.Options) *store.Store {
	t.Helper()
	opts.Size = 1 << 20
	opts, err := option.Complete(opts)
	if err != nil {
		t.Fatal(err)
	}
	s, err := store.New(opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

// newMember returns one whose bus is never started, so that what it sends stays in the outbox.
func newMember(t *testing.T, opts sqlcache.Options) *Member {
	t.Helper()
	opts.NATS.URL = "nats://127.0.0.1"
	s := newStore(t, opts)
	b, err := Open(s, "test")
	if err != nil {
		t.Fatal(err)
	}
	db := s.Join(t.Name())
	m := b.Join(db, t.Name(), t.Name())
	t.Cleanup(func() { m.Close(); s.Leave(db) })
	return m
}

func TestOnlyTheTimedOfTheLooseSchemesSendChanges(t *testing.T) {
	for scheme, want := range map[sqlcache.Coherence]int{
		sqlcache.CoherenceTTL: 1, sqlcache.CoherenceSlidingTTL: 1,
		sqlcache.CoherenceValidate: 0, sqlcache.CoherencePoll: 0, sqlcache.CoherenceAlex: 0,
	} {
		m := newMember(t, sqlcache.Options{Coherence: scheme})
		w := m.db.NewWrite()
		w.AddEverything("")
		f := m.bus.store.Raise(w)
		if err := m.Announce(t.Context(), f); err != nil {
			t.Fatal(err)
		}
		f.Commit()
		changes := 0
		for len(m.bus.outbox) > 0 {
			if msg, _ := protocol.Decode((<-m.bus.outbox).data); msg.Kind != protocol.Beat {
				changes++
			}
		}
		if changes != want || m.Lease() != nil || m.Directory() != nil || m.NeedsRoster() || !m.status().Serving {
			t.Errorf("%s sent %d changes, and is %+v", scheme, changes, m.status())
		}
	}
}
