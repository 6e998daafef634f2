package lock

import "slices"

// A Rule says which of the requests that conflict goes first.
type Rule uint8

// The rules, after sections 5.1.1, 5.2.1, 5.2.2 and 6.5 of Dev and Chirkova.
const (
	// Serial runs one statement at a time, in the order of arrival, whatever it touches.
	Serial Rule = iota
	// WriterFirst shares a lock among reads, but grants none while a conflicting write waits.
	WriterFirst
	// NoPreference lets the first waiting read and the first waiting write toss for a lock that comes free.
	NoPreference
	// Timestamp is basic timestamp ordering: requests go in the order of their
	// timestamps, and one that is too late for that is rejected.
	Timestamp
)

var ruleNames = []string{"serial", "writer-first", "no-preference", "timestamp"}

func (r Rule) String() string { return ruleNames[r] }

// RuleNamed is the inverse of String. The name must be a rule's.
func RuleNamed(name string) Rule { return Rule(slices.Index(ruleNames, name)) }

func (t *Table) conflict(a, b *request) bool {
	return a.session != b.session && (t.Rule == Serial || a.conflicts(&b.claim))
}

// enqueue keeps the queue in the order of timestamps, which under every other
// rule are the times of arrival.
func (t *Table) enqueue(r *request) {
	i := len(t.queue)
	for i > 0 && r.before(t.queue[i-1]) {
		i--
	}
	t.queue = slices.Insert(t.queue, i, r)
}

func (r *request) before(other *request) bool {
	return r.stamp < other.stamp || r.stamp == other.stamp && r.arrival < other.arrival
}

// candidates returns the waiting requests, in the order in which they are offered a lock.
func (t *Table) candidates() []*request {
	if t.Rule == Serial || t.Rule == Timestamp {
		return slices.Clone(t.queue)
	}
	writesFirst := t.Rule == WriterFirst || t.coin.Uint64()&1 == 0
	order := make([]*request, 0, len(t.queue))
	for _, write := range [...]bool{writesFirst, !writesFirst} {
		for _, r := range t.queue {
			if r.write == write {
				order = append(order, r)
			}
		}
	}
	return order
}

// yields reports whether r must let w go first. They conflict, and both are waiting.
func (t *Table) yields(r, w *request) bool {
	switch t.Rule {
	case WriterFirst:
		return w.write && (!r.write || w.before(r))
	case NoPreference: // they toss only once both could go, or a stream of reads would starve a write
		return w.before(r) && t.holderBlocking(w) != nil
	default:
		return w.before(r)
	}
}

const (
	// The grants that Timestamp remembers.
	historyLength = 1024
	historyAge    = Patience
)

// A history stands for the read and write timestamps of every row.
type history struct {
	grants []*request // the latest last
	floor  Time       // no forgotten grant had a later timestamp
}

// tooLate reports whether a conflicting request with a later timestamp has been granted.
func (t *Table) tooLate(r *request) bool {
	if t.Rule != Timestamp {
		return false
	}
	for _, g := range slices.Backward(t.history.grants) {
		if g.since <= r.stamp { // no timestamp is later than its grant
			break
		}
		if g.stamp > r.stamp && t.conflict(g, r) {
			return true
		}
	}
	return r.stamp < t.history.floor && r.stamp < r.since // one that was stamped on arrival cannot have been passed by
}

func (t *Table) remember(now Time, r *request) {
	if t.Rule == Timestamp {
		t.history.grants = append(t.history.grants, r)
		*t.Room -= r.size
		t.forget(now - historyAge)
	}
}

// forget drops the grants made by the given time, and any for which there is no room.
func (t *Table) forget(until Time) {
	h := &t.history
	for len(h.grants) > 0 && (len(h.grants) > historyLength || h.grants[0].since <= until || *t.Room < 0) {
		h.floor = max(h.floor, h.grants[0].stamp)
		*t.Room += h.grants[0].size
		h.grants[0], h.grants = nil, h.grants[1:]
	}
}
