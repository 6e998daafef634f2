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
}

func (m *Member) tell(to protocol.ID) {
	if interests := m.bus.store.Interests(m.db); len(interests) > 0 {
		payload := appendInterests(interests, m.bus.maxPayload())
		m.step(func(protocol.Time) { m.node.Tell(to, payload) })
	}
}

func (p *peerInterests) set(from protocol.ID, list []store.Interest) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.told == nil {
		p.told = map[protocol.ID]toldInterests{}
	}
	p.told[from] = toldInterests{list, store.Now().Add(interestLasts)}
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
