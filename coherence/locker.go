package coherence

import (
	"context"
	"slices"

	"github.com/sqlcache-go/sqlcache/coherence/internal/lock"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// What exceeds these is widened, in the end to its tables.
const (
	maxClaimBytes   = 8 << 10
	maxClaimChanges = 64
	maxKeptLocks    = 64 // by one transaction
)

// A Locker takes one connection's locks, which never conflict with one another.
// It is not safe for concurrent use.
type Locker struct {
	client  *lockClient
	session uint64

	// Of the open transaction:
	stamp  lock.Time
	kept   []*lock.Request
	tables []odg.Change // that it has locked whole, having kept too many locks
}

// A Lock has been granted. The methods of a nil Lock do nothing.
type Lock struct {
	locker  *Locker
	request lock.Request
	tables  []odg.Change // as in Locker
}

// TakesLocks reports whether the scheme is locking. A database that has no member
// is one that no other process can write, or else is never cached.
func (m *Member) TakesLocks() bool { return m != nil && m.locks != nil }

// Locker returns a new Locker, for a member that takes locks.
func (m *Member) Locker() *Locker {
	return &Locker{client: m.locks, session: m.locks.sessions.Add(1)}
}

// Read waits for a lock on what the footprint uses of the member's database.
// It returns nil if it got none.
func (l *Locker) Read(ctx context.Context, f odg.Footprint, inTransaction bool) *Lock {
	m := l.client.member
	_, claim := holdingOf(f, m.db.Table("").Database, m.bus.store.Options(), l.limit())
	return l.acquire(ctx, &Lock{request: lock.Request{Claim: claim, InTransaction: inTransaction}})
}

// Write is Read for the changes that a statement may make.
func (l *Locker) Write(ctx context.Context, changes []odg.Change, inTransaction bool) *Lock {
	k, n := &Lock{}, withhold(store.Notice{Changes: changes}, l.client.member.bus.store.Options())
	if len(changes) > maxClaimChanges || len(l.kept) >= maxKeptLocks {
		n = n.Summary()
	}
	if len(l.kept) >= maxKeptLocks {
		for i, c := range n.Changes {
			n.Changes[i] = odg.Change{Table: c.Table}
		}
		k.tables = n.Changes
	}
	k.request = lock.Request{Write: true, Claim: appendNotice(n, true, l.limit()), InTransaction: inTransaction}
	return l.acquire(ctx, k)
}

func (l *Locker) limit() int { return min(maxClaimBytes, l.client.member.bus.maxPayload()) }

func (l *Locker) acquire(ctx context.Context, k *Lock) *Lock {
	r := &k.request
	if k.locker, r.Session = l, l.session; r.InTransaction {
		r.Stamp = l.stamp
	}
	if !l.client.acquire(ctx, r) {
		return nil
	}
	if r.InTransaction {
		l.stamp = r.Stamp
	}
	return k
}

// Release gives the lock up.
func (k *Lock) Release() {
	if k != nil {
		k.locker.release(&k.request)
	}
}

// Keep holds the lock until EndTransaction, and lets another statement have its worker.
func (k *Lock) Keep() {
	if k == nil {
		return
	}
	l := k.locker
	fresh := slices.DeleteFunc(k.tables, func(c odg.Change) bool {
		return slices.ContainsFunc(l.tables, func(held odg.Change) bool { return held.Table == c.Table })
	})
	if k.tables != nil && len(fresh) == 0 {
		k.Release() // earlier locks cover it
		return
	}
	l.kept, l.tables = append(l.kept, &k.request), append(l.tables, fresh...)
	l.client.step(func(lock.Time) { l.client.state.Keep(&k.request) })
}

// EndTransaction releases the locks that were kept.
func (l *Locker) EndTransaction() {
	if len(l.kept) > 0 {
		l.release(l.kept...)
	}
	l.stamp, l.kept, l.tables = 0, nil, nil
}

func (l *Locker) release(requests ...*lock.Request) {
	l.client.step(func(lock.Time) { l.client.state.Release(requests...) })
}

// LockRead is Locker.Read, outside any connection, on each of the handle's
// databases that the footprint uses. If it gets them all, release gives them up.
func (b *Bus) LockRead(ctx context.Context, f odg.Footprint) (release func(), ok bool) {
	var locks []*Lock
	release = func() {
		for _, k := range locks {
			k.Release()
		}
	}
	for _, m := range b.active() {
		if database := m.db.Table("").Database; slices.ContainsFunc(f, func(u odg.Use) bool { return u.Table.Database == database }) {
			if locks = append(locks, m.Locker().Read(ctx, f, false)); locks[len(locks)-1] == nil {
				release()
				return nil, false
			}
		}
	}
	return release, true
}
