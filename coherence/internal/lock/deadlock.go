package lock

import (
	"slices"
	"time"
)

// A cycle among locks is found at once. One that passes through the database's
// locks, or through a goroutine that uses two connections, cannot be seen from
// here, and is broken by time.
const (
	// maxWait is how long a request may wait. It is a little under the client's Patience.
	maxWait = Patience - 200*time.Millisecond
	// stall is how long a statement runs before it is suspected of waiting, in the
	// database, for a transaction that is waiting for it here.
	stall = 100 * time.Millisecond
)

// obstacle is the step from one request to the next along a chain of waits.
func (t *Table) obstacle(r *request) *request {
	if r.state != Waiting {
		return r.session.waiting
	}
	if h := t.holderBlocking(r); h != nil {
		return h
	}
	if w := r.behind; w != nil && w.state == Waiting {
		return w
	}
	return nil
}

// chain yields what r waits for, then what that waits for, and so on. It is
// cut short if it goes round a cycle.
func (t *Table) chain(r *request) func(yield func(*request) bool) {
	return func(yield func(*request) bool) {
		for next, steps := t.obstacle(r), 2*len(t.queue); next != nil && steps > 0 && yield(next); steps-- {
			next = t.obstacle(next)
		}
	}
}

func (t *Table) waitsFor(r *request, s *session) bool {
	for next := range t.chain(r) {
		if next.session == s {
			return true
		}
	}
	return false
}

// breakDeadlock reports whether it has refused r.
func (t *Table) breakDeadlock(now Time, r *request) bool {
	victims := t.cycle(r)
	if victims == nil && r.inTransaction && t.stalled(now, r) {
		victims = []*request{r}
	}
	// A read that goes on will finish. A write may wait in the database, which can
	// find a real deadlock only when the others get there too.
	if !r.write && len(victims) > 1 {
		victims = victims[:1]
	}
	for _, v := range victims {
		t.refuse(now, v, Deadlocked)
	}
	return victims != nil
}

// cycle returns r and the other requests that wait for one another's locks, if they do.
func (t *Table) cycle(r *request) []*request {
	if r.session.locks == 1 {
		return nil
	}
	var waiters []*request
	for w := r; w != nil && !slices.Contains(waiters, w); {
		h := t.holderBlocking(w)
		if h == nil {
			return nil
		}
		if waiters, w = append(waiters, w), h.session.waiting; h.session == r.session {
			return waiters
		}
	}
	return nil
}

// stalled reports whether r waits for a connection whose statement has stalled,
// or for a worker when those of all have.
func (t *Table) stalled(now Time, r *request) bool {
	for next := range t.chain(r) {
		if next.state != Waiting {
			running := next.session.running
			return running != nil && now-running.since >= stall
		}
	}
	return t.busy >= t.pool() && !slices.ContainsFunc(t.holders, func(h *request) bool { return h.working && now-h.since < stall })
}

// timeOut refuses r, and sees to it that what has held r up all along holds up no
// other. Such a lock is still held, and none that conflicts is granted.
func (t *Table) timeOut(now Time, r *request) {
	outstayed, full := false, t.busy >= t.pool()
	for _, h := range t.holders {
		if h.since > r.since {
			break
		}
		if full {
			t.freeWorker(h)
		}
		if t.conflict(h, r) {
			h.session.outstays, outstayed = true, true
		}
	}
	if t.refuse(now, r, TimedOut); !outstayed {
		return
	}
	for _, w := range slices.Clone(t.queue) {
		if t.hopeless(w) {
			t.refuse(now, w, TimedOut)
		}
	}
}

func (t *Table) hopeless(r *request) bool {
	return slices.ContainsFunc(t.holders, func(h *request) bool { return h.session.outstays && t.conflict(h, r) })
}
