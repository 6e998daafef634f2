package coherence

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sqlcache-go/sqlcache/coherence/internal/protocol"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// Peers tell one another which values they would like changes to carry: when
// they gain an interest, when they meet, and now and then. A lost message costs
// only hits.
const (
	retellInterval = 5 * time.Second
	interestLasts  = 2*retellInterval + time.Second
)

type peerInterests struct {
	byTable atomic.Pointer[map[odg.Table][]store.Interest] // of all peers, without repeats

	mu   sync.Mutex // guards told
	told map[protocol.ID]toldInterests
}

type toldInterests struct {
	list  []store.Interest
	until store.Instant
	toAll bool
}

func (m *Member) tell(to protocol.ID) {
	if interests := m.bus.store.Interests(m.db); len(interests) > 0 {
		payload := appendInterests(interests, m.bus.maxPayload())
		m.step(func(protocol.Time) { m.node.Tell(to, payload) })
	}
}

// retell keeps a client quiet if others have lately said all that it would. With
// many that run one program, the messages delivered then grow with their number,
// and not with its square.
func (m *Member) retell() {
	m.peers.expire()
	if m.client == nil || !m.peers.lately(m.bus.store.Interests(m.db)) {
		m.tell(0)
	}
}

// lately reports whether peers have told everyone of all the interests since the last retelling.
func (p *peerInterests) lately(interests []store.Interest) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, t := range p.told {
		if t.toAll && t.until > store.Now().Add(interestLasts-retellInterval) {
			interests = slices.DeleteFunc(interests, func(in store.Interest) bool { return slices.ContainsFunc(t.list, in.Equal) })
		}
	}
	return len(interests) == 0
}

func (p *peerInterests) set(from protocol.ID, list []store.Interest, toAll bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.told == nil {
		p.told = map[protocol.ID]toldInterests{}
	}
	p.told[from] = toldInterests{list, store.Now().Add(interestLasts), toAll}
	if known := p.load(); slices.ContainsFunc(list, func(in store.Interest) bool { return !slices.ContainsFunc(known[in.Table], in.Equal) }) {
		p.merge()
	}
}

func (p *peerInterests) expire() {
	p.mu.Lock()
	defer p.mu.Unlock()
	maps.DeleteFunc(p.told, func(_ protocol.ID, t toldInterests) bool { return t.until < store.Now() })
	p.merge()
}

func (p *peerInterests) merge() {
	byTable := map[odg.Table][]store.Interest{}
	for _, t := range p.told {
		for _, in := range t.list {
			if !slices.ContainsFunc(byTable[in.Table], in.Equal) {
				byTable[in.Table] = append(byTable[in.Table], in)
			}
		}
	}
	p.byTable.Store(&byTable)
}

func (p *peerInterests) load() map[odg.Table][]store.Interest {
	if byTable := p.byTable.Load(); byTable != nil {
		return *byTable
	}
	return nil
}

// AddNeeds adds what peers would like changes like c to carry.
func (m *Member) AddNeeds(needs *store.Needs, c *odg.Change) {
	if m != nil {
		list := m.peers.load()[c.Table]
		for i := range list {
			needs.Add(&list[i], c)
		}
	}
}

// Tables yields the names of the tables whose values peers would like to have.
func (m *Member) Tables(yield func(string) bool) {
	for table := range m.peers.load() {
		if !yield(table.Name) {
			return
		}
	}
}
