package coherence

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/sqlcache-go/sqlcache/coherence/internal/protocol"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

const (
	// helloInterval is how often a member says that it may be asked, and helloLasts how long that is believed.
	helloInterval, helloLasts = protocol.BeatInterval, protocol.LeaseTime
	// ownerPatience is how long an owner may be silent once it has been asked.
	ownerPatience = 400 * time.Millisecond
	// An owner that has failed an asker is passed over for leastShun, and for
	// twice as long at each further failure.
	leastShun, mostShun = 2 * time.Second, time.Minute
)

// A ring says which members own a result. Members need not agree on it: one that
// is asked does its best whether or not it thinks itself an owner.
type ring struct {
	mu     sync.Mutex // guards the fields below; nothing is called while it is held
	peers  map[protocol.ID]*ringPeer
	roster []protocol.ID
}

type ringPeer struct {
	heard   store.Instant
	owes    store.Instant // since when it has left an ask unanswered, or 0
	shunned store.Instant // until
	penalty time.Duration
	// unfamiliar holds, until when, the passports that it is not to be asked about.
	unfamiliar map[store.Passport]store.Instant
}

func (p *ringPeer) shun(now store.Instant) {
	if p.owes = 0; now >= p.shunned {
		p.penalty = min(max(leastShun, 2*p.penalty), mostShun)
		p.shunned = now.Add(p.penalty)
	}
}

// review judges the asks whose callers had no time to wait for the verdict.
func (p *ringPeer) review(now store.Instant) {
	if p.owes != 0 && now > p.owes.Add(ownerPatience) {
		p.shun(now)
	}
}

// greet notes a hello, and reports whether it is from a newcomer.
func (r *ring) greet(id protocol.ID, now store.Instant) (stranger bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if stranger = r.peers[id] == nil; stranger {
		r.peers[id] = &ringPeer{unfamiliar: map[store.Passport]store.Instant{}}
	}
	r.peers[id].heard = now
	return stranger
}

func (r *ring) update(id protocol.ID, change func(*ringPeer)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if p := r.peers[id]; p != nil {
		change(p)
	}
}

func (r *ring) list(roster []protocol.ID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.roster = roster
}

func (r *ring) knows(id protocol.ID) (known bool) {
	r.update(id, func(*ringPeer) { known = true })
	return known
}

func (r *ring) forget(now store.Instant) {
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.DeleteFunc(r.peers, func(_ protocol.ID, p *ringPeer) bool {
		maps.DeleteFunc(p.unfamiliar, func(_ store.Passport, until store.Instant) bool { return now > until })
		return now > p.heard.Add(helloLasts)
	})
}

// live returns the peers that may be asked about a passport. One that is not on
// the roster is dead, or on a clone of the database.
func (r *ring) live(passport store.Passport, hasRoster bool, now store.Instant) (ids []protocol.ID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for id, p := range r.peers {
		p.review(now)
		if now <= p.heard.Add(helloLasts) && now >= max(p.shunned, p.unfamiliar[passport]) && (!hasRoster || slices.Contains(r.roster, id)) {
			ids = append(ids, id)
		}
	}
	return ids
}

// rendezvous returns the n members that rank highest for a key, in order. A member
// that comes or goes thus moves only the keys that it ranks among the first n for.
func rendezvous(members []protocol.ID, key uint64, n int) []protocol.ID {
	rank := func(id protocol.ID) uint64 { // SplitMix64
		x := key + uint64(id)*0x9e3779b97f4a7c15
		x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
		x = (x ^ x>>27) * 0x94d049bb133111eb
		return x ^ x>>31
	}
	slices.SortFunc(members, func(a, b protocol.ID) int { return cmp.Compare(rank(b), rank(a)) })
	return members[:min(n, len(members))]
}
