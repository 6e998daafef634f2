package protocol

// A Loose node promises nothing: something other than its peers bounds the age
// of its results. So it needs no lease, and a gap is nothing to it. It beats only
// so that the nodes that do promise something know that it is there.

// Notify announces what a Loose node has committed. Nobody answers.
func (n *Node) Notify(committed []byte) {
	n.seq++
	n.send(0, Message{Kind: Release, Payload: committed})
}

// overheard raises no fence: if the writer died, nothing would lower it.
func (n *Node) overheard(p *peer, m *Message) {
	if m.Kind == Release {
		n.host.Apply(p.id, m.Payload)
	}
	if p.scheme != Loose && (m.Kind == Fence || m.Kind == Release && m.Fence == 0) {
		n.send(p.id, Message{Kind: Ack, Seq: m.Seq})
	}
}
