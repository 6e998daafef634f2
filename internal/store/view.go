package store

import (
	"hash/maphash"
	"strconv"
	"sync/atomic"
	"time"
	"unique"

	"github.com/sqlcache-go/sqlcache/odg"
)

// An Instant is a reading of the monotonic clock.
type Instant time.Duration

var epoch = time.Now()

// Now returns the present Instant, which is positive.
func Now() Instant { return Instant(time.Since(epoch)) + 1 }

// Add returns the Instant d after t, or the last one there is.
func (t Instant) Add(d time.Duration) Instant {
	if d > 0 && t+Instant(d) < t {
		return never
	}
	return t + Instant(d)
}

// A Lease is trust that runs out unless it is renewed. The zero Lease has run out.
type Lease struct{ until atomic.Int64 }

// Renew makes the lease last until t.
func (l *Lease) Renew(t Instant) { l.until.Store(int64(t)) }

// Until returns when the lease runs out.
func (l *Lease) Until() Instant { return Instant(l.until.Load()) }

// Holds reports whether the lease lasts beyond t.
func (l *Lease) Holds(t Instant) bool { return int64(t) < l.until.Load() }

// A Scope is a database as a session knows it.
type Scope struct {
	Database   *Database
	Generation uint64
	// Checked lasts while other programs are known not to have changed the
	// schema more than a few seconds ago. Nil means that none can.
	Checked *Lease
	// Coherent lasts while no peer can commit unannounced. Nil means that there are none.
	Coherent *Lease
	// Fed lasts while other programs' writes are known to have been heard of, but
	// for the latest. Nil means that they are not listened for.
	Fed *Lease
	// Directory is nil if the peers tell of all their writes.
	Directory Directory
	// Replica is nil unless the session is on a standby.
	Replica *Replica
}

// A View is a session's identity: sessions with equal views get the same
// answers, and may share results. It is immutable.
type View struct {
	id       ViewID
	hash     uint64
	scopes   []Scope
	passport Passport
}

// A ViewID is equal for equal views.
type ViewID unique.Handle[string]

var seed = maphash.MakeSeed()

// NewView returns the view of a session that has the given identity, which must
// hold all else that can change an answer, and that reaches the given databases.
func NewView(identity string, scopes ...Scope) *View {
	var key []byte
	for _, s := range scopes {
		key = append(strconv.AppendUint(key, s.Generation, 36), ' ')
	}
	id := string(key) + ":" + identity
	return &View{id: ViewID(unique.Make(id)), hash: maphash.String(seed, id), scopes: scopes}
}

// ID returns the comparable form of v.
func (v *View) ID() ViewID { return v.id }

// Current reports whether no schema has changed since v was made.
func (v *View) Current() bool {
	for i := range v.scopes {
		if s := &v.scopes[i]; s.Database.Generation() != s.Generation {
			return false
		}
	}
	return true
}

// Checked reports whether every schema is known to be recent at t.
func (v *View) Checked(t Instant) bool {
	for i := range v.scopes {
		if l := v.scopes[i].Checked; l != nil && !l.Holds(t) {
			return false
		}
	}
	return true
}

// Coherent reports whether every peer's write before t is known.
func (v *View) Coherent(t Instant) bool {
	for i := range v.scopes {
		if l := v.scopes[i].Coherent; l != nil && !l.Holds(t) {
			return false
		}
	}
	return true
}

func (v *View) fed(t Instant) bool {
	for i := range v.scopes {
		if l := v.scopes[i].Fed; l != nil && !l.Holds(t) {
			return false
		}
	}
	return true
}

// fence returns one, raised by the given time, that hides a footprint from s.
func (v *View) fence(s *Store, footprint odg.Footprint, by Instant) *Fence {
	for i := range v.scopes {
		for _, f := range v.scopes[i].Database.raised() {
			if f.raised <= by && f.hides(s, footprint) {
				return f
			}
		}
	}
	return nil
}

// A Key names one result.
type Key struct {
	View *View
	Text string
	// Args encodes the arguments, and anything else that varies within a view.
	// The store does not keep the slice.
	Args []byte
}

// golden is odd, and multiplying by it spreads low bits over the high ones.
const golden = 0x9e3779b97f4a7c15

func (k *Key) hash() uint64 {
	return (k.View.hash*golden+maphash.String(seed, k.Text))*golden + maphash.Bytes(seed, k.Args)
}

// storedKey is a Key as an entry keeps it. Two keys may have one hash.
type storedKey struct {
	hash       uint64
	view       ViewID
	text, args string
	// head is the start of args. If that is all of it, a hit need not wait for other memory.
	head [24]byte
}

func (k *Key) stored() storedKey {
	s := storedKey{hash: k.hash(), view: k.View.id, text: k.Text}
	s.setArgs(string(k.Args))
	return s
}

func (s *storedKey) setArgs(args string) {
	s.args = args
	copy(s.head[:], args)
}

func (s *storedKey) is(k *Key) bool {
	switch n := len(k.Args); {
	case s.view != k.View.id || s.text != k.Text || len(s.args) != n:
		return false
	case n <= len(s.head):
		return string(s.head[:n]) == string(k.Args)
	default:
		return s.args == string(k.Args)
	}
}
