package protocol

import "github.com/sqlcache-go/sqlcache/odg"

// holdings are the footprints that one client has registered. To keep one too
// long costs only messages.
type holdings struct {
	graph odg.Graph[struct{}]
	byID  map[uint64]holding
	room  *int
	floor uint64 // all below it have ended
	// unlisted is the last holding for which there was no room, or 0. Until it is
	// below the floor, the client is taken to hold everything.
	unlisted uint64
}

type holding struct {
	vertex *odg.Vertex[struct{}]
	size   int
}

func (h *holdings) add(id uint64, encoded []byte) {
	const holdingSize = 96 // the vertex, and its slot in the map
	if _, repeated := h.byID[id]; repeated || id < h.floor {
		return
	}
	footprint, err := odg.ParseFootprint(encoded, "")
	if err != nil {
		footprint = odg.Footprint{{Reads: odg.AllColumns()}}
	}
	size := holdingSize + 2*len(encoded) + footprint.Size()
	if h.unlisted != 0 || size > *h.room {
		h.unlisted = max(h.unlisted, id)
		for id := range h.byID {
			h.unlisted = max(h.unlisted, id)
		}
		h.clear()
		return
	}
	if h.byID == nil {
		h.byID = map[uint64]holding{}
	}
	h.byID[id] = holding{h.graph.Add(struct{}{}, footprint), size}
	*h.room -= size
}

func (h *holdings) remove(id uint64) {
	if held, ok := h.byID[id]; ok {
		delete(h.byID, id)
		h.graph.Remove(held.vertex)
		*h.room += held.size
	}
}

// endBelow also makes up for any Forget that was lost.
func (h *holdings) endBelow(floor uint64) {
	if floor <= h.floor {
		return
	}
	if h.floor = floor; h.unlisted < floor {
		h.unlisted = 0
	}
	for id := range h.byID {
		if id < floor {
			h.remove(id)
		}
	}
}

func (h *holdings) clear() {
	for _, held := range h.byID {
		*h.room += held.size
	}
	h.graph, h.byID = odg.Graph[struct{}]{}, nil
}

// affectedBy says yes rather than keep every other client waiting.
func (h *holdings) affectedBy(changes []odg.Change) bool {
	const patience = 1 << 16 // edges
	if h.unlisted != 0 {
		return true
	}
	total := 0
	for i := range changes {
		affected, examined := h.graph.Affected(&changes[i])
		if total += examined; affected || total > patience {
			return true
		}
	}
	return false
}
