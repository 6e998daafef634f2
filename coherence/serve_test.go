package coherence

import (
	"context"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/coherence/internal/protocol"
	"github.com/sqlcache-go/sqlcache/internal/admin"
	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A servedMember has a database to itself, as it would in a process of its own.
func servedMember(t *testing.T, url, key string, roster Roster) *Member {
	t.Helper()
	s := newStore(t, sqlcache.Options{Coherence: sqlcache.CoherenceServer, Feed: sqlcache.FeedTriggers, NATS: sqlcache.NATS{URL: url}})
	b, err := Open(s, "test")
	if err != nil {
		t.Fatal(err)
	}
	b.Start(func(context.Context, admin.Request) (admin.Reply, bool) { return admin.Reply{}, false })
	db := s.Join(t.Name() + key)
	m := b.Join(db, "shop", "primary")
	m.Watch(roster)
	t.Cleanup(func() { m.Close(); b.Close(); s.Leave(db) })
	return m
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("out of time, waiting for ", what)
		}
	}
}

func TestAMarkReachesTheHolders(t *testing.T) {
	bus := natstest.Start(t)
	conn, ended := bus.Connect(t), make(chan error)
	go func() { ended <- Serve(t.Context(), ServeOptions{NATS: sqlcache.NATS{Conn: conn}}) }()
	t.Cleanup(func() {
		if err := <-ended; err != nil {
			t.Error(err)
		}
	})
	joined := make(chan struct{})
	var ids []uint32
	roster := func(context.Context) ([]uint32, error) {
		<-joined
		return ids, nil
	}
	writer, holder := servedMember(t, bus.URL(), "writer", roster), servedMember(t, bus.URL(), "holder", roster)
	ids = []uint32{writer.ID(), holder.ID()}
	close(joined)
	eventually(t, "a holding", func() bool {
		_, ok := holder.Directory().Register(t.Context(), odg.Footprint{{Table: holder.db.Table("items")}})
		return ok && writer.lease.Holds(store.Now())
	})

	w := writer.db.NewWrite()
	w.Add(writer.db.Generation(), odg.Change{Table: writer.db.Table("items")}, "")
	f := writer.bus.store.Raise(w)
	if err := writer.Announce(t.Context(), f); err != nil {
		t.Fatal(err)
	}
	f.Mark(store.Mark{First: 7, Last: 9})
	f.Commit()
	eventually(t, "the mark", func() bool {
		last, ok := holder.bus.store.Echo(holder.db, 7)
		return ok && last == 9
	})
}

func TestAMissDoesNotWaitWithoutALease(t *testing.T) {
	m := newMember(t, sqlcache.Options{Coherence: sqlcache.CoherenceServer})
	if _, ok := m.Directory().Register(t.Context(), odg.Footprint{{Table: m.db.Table("items")}}); ok {
		t.Error("it was registered")
	}
	for len(m.bus.outbox) > 0 {
		if msg, _ := protocol.Decode((<-m.bus.outbox).data); msg.Kind == protocol.Hold {
			t.Error("it was sent")
		}
	}
	if (*Member)(nil).Directory() != nil || newMember(t, sqlcache.Options{}).Directory() != nil {
		t.Error("there is a directory without the server scheme")
	}
}
