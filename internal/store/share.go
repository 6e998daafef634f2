package store

import "unique"

// A Bulk is memory that many recipes may keep alive, such as a plan. Its address identifies it.
type Bulk struct{ Bytes int }

// A bulky Recipe keeps a Bulk, unless it returns nil.
type bulky interface{ Bulk() *Bulk }

// A share is something that entries have in common, and that is counted once: a
// long text, a view's identity or a Bulk. It is part of its first holder's cost.
// If others outlast that one it becomes unpaid, and comes out of the budget.
type share struct {
	shareKey
	size    int64
	holders int
	payer   *Entry // nil once unpaid
}

// A shareKey has one field set.
type shareKey struct {
	text string
	view ViewID
	bulk *Bulk
}

// shares are guarded by Store.mu.
type shares struct {
	held   map[shareKey]*share
	unpaid int64
}

const (
	// longText is the length from which a text is worth sharing.
	longText  = 256
	shareSize = 160 // with its slot in the map
)

// hold adds to e's cost what no other entry has brought in. If its text is long, no reader may have found e yet.
func (x *shares) hold(e *Entry) {
	e.shares[0] = x.join(e, shareKey{view: e.key.view}, 2*shareSize+len(unique.Handle[string](e.key.view).Value()))
	if len(e.key.text) < longText {
		e.cost += int64(len(e.key.text))
	} else {
		e.shares[1] = x.join(e, shareKey{text: e.key.text}, shareSize+len(e.key.text))
		e.key.text = e.shares[1].text
	}
	if r, ok := e.recipe.(bulky); ok && r.Bulk() != nil {
		e.shares[2] = x.join(e, shareKey{bulk: r.Bulk()}, shareSize+r.Bulk().Bytes)
	}
}

func (x *shares) join(e *Entry, key shareKey, size int) *share {
	sh := x.held[key]
	if sh == nil {
		sh = &share{shareKey: key, size: allocated(size), payer: e}
		x.held[key], e.cost = sh, e.cost+sh.size
	}
	sh.holders++
	return sh
}

// release returns how much more is unpaid once e has gone, which may be less than nothing.
func (x *shares) release(e *Entry) (growth int64) {
	for _, sh := range e.shares {
		if sh == nil {
			continue
		}
		if sh.payer == e {
			sh.payer, growth = nil, growth+sh.size
		}
		if sh.holders--; sh.holders == 0 {
			delete(x.held, sh.shareKey)
			growth -= sh.size
		}
	}
	x.unpaid += growth
	return growth
}

// Intern returns the copy of a text that entries already keep, or else the text itself.
func (s *Store) Intern(text string) string {
	if len(text) < longText {
		return text
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if sh := s.file().shares.held[shareKey{text: text}]; sh != nil {
		return sh.text
	}
	return text
}
