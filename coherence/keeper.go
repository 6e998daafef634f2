package coherence

import (
	"github.com/sqlcache-go/sqlcache/coherence/internal/protocol"
	"github.com/sqlcache-go/sqlcache/odg"
)

// A keeper is what a member has besides under the Callback scheme. It is the Host of its state.
type keeper struct {
	host
	payloads
	state *protocol.Keeper // guarded by Member.mu
}

func newKeeper(m *Member) *keeper {
	k := &keeper{host: host{m}}
	k.state = protocol.NewKeeper(m.id, m.bus.name, int(m.bus.store.PeerRoom()), k)
	return k
}

func (k *keeper) MaxPayload() int { return k.bus.maxPayload() }

func (k *keeper) hold(t protocol.Time, footprint odg.Footprint, encoded []byte) (uint64, bool) {
	return k.state.Hold(t, footprint, encoded, k.db.Generation())
}

func (k *keeper) unanswered(holding uint64) { k.state.Unanswered(holding) }
func (k *keeper) forget(holdings []uint64)  { k.state.Forget(holdings, k.bus.maxPayload()) }
