package protocol

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"time"
)

// Version is the latest. The first byte of every message is the earliest that can
// read it. Every version will follow that with the sender's ID, and end with a
// CRC-32 of all before. Version 2 has the Callback scheme, and Demand.
const Version = 2

// Deferred begins the payload of a Fence for a write that has been acknowledged
// and not yet sent. It is the one thing in a payload that a Node looks at.
const Deferred = 0x80

func isDeferred(payload []byte) bool { return len(payload) > 0 && payload[0] == Deferred }

// A Kind says what a message is for.
type Kind uint8

// The kinds. Beat, Fence, Release and Leave go to all, and Interest may.
const (
	Beat     Kind = iota + 1 // asks each peer for a lease
	Grant                    // answers a Beat with the open fences, and perhaps a lease
	Fence                    // announces a write that is about to commit
	Release                  // ends a fence, with what was committed
	Ack                      // says that the sender has caught up with Seq, or serves no hits
	Leave                    // says that the sender will neither write nor serve again
	Interest                 // says which values the sender would like changes to carry

	// Of the Server scheme. The last three are of Callback too, between peers.
	Ask     // asks a client to read the roster
	Reading // answers an Ask, with its Stamp
	Hold    // registers a footprint with a session
	Held    // answers a Hold, after the open fences that bear on it
	Forget  // ends holdings

	Demand // asks for the receiver's deferred writes to be sent

	// Of the Callback scheme alone:
	Claim // asks for permits to write some tables unannounced
	Yield // answers a Claim, with its Stamp: the tables yielded, and in Open what is held of them
)

// A Message passes between nodes.
type Message struct {
	Kind   Kind
	From   ID
	Scheme Scheme
	// Seq counts the Fences and Releases that the sender has sent, this one
	// included. In an Ack it counts the receiver's.
	Seq uint64
	// Stamp is the time of a Beat on its sender's clock. A Grant that gives a
	// lease repeats it; in any other it is 0.
	Stamp Time
	// Fence is the Seq of the Fence that a Release ends, or 0 if there was none.
	// In a Hold between peers it is the sender's epoch.
	Fence uint64
	// Payload is the changes of a Fence or Release, the sender's name in a Beat,
	// or the body of another kind. A Node does not look inside.
	Payload []byte
	Open    []OpenFence // of a Grant

	// The rest travel only under the Server and Callback schemes.

	// To is the hub or session that a client's message is for. In a Beat it is
	// the session that the client uses, or 0 if it is looking for one.
	To ID
	// Lasts is how long the lease in a Grant does.
	Lasts time.Duration
	// Holding numbers a Hold and its Held. In a Beat, all below it have ended.
	Holding uint64
}

// An OpenFence has been announced and not released.
type OpenFence struct {
	Seq     uint64
	Payload []byte
}

// Errors of Decode.
var (
	ErrMalformed = errors.New("a malformed message")
	// ErrNewer comes with a message of which only From is known.
	ErrNewer = errors.New("a message of a newer version")
)

func (m *Message) version() byte {
	if m.Scheme == Callback || m.Kind > Forget {
		return 2
	}
	return 1
}

// Encode returns m's bytes.
func (m *Message) Encode() []byte {
	b := append(make([]byte, 0, 48+len(m.Payload)), m.version())
	b = append(binary.LittleEndian.AppendUint32(b, uint32(m.From)), byte(m.Kind), byte(m.Scheme))
	for _, n := range [...]uint64{m.Seq, uint64(m.Stamp), m.Fence, uint64(len(m.Payload))} {
		b = binary.AppendUvarint(b, n)
	}
	if b = append(b, m.Payload...); m.Scheme.tellsHolders() {
		for _, n := range [...]uint64{uint64(m.To), uint64(m.Lasts), m.Holding} {
			b = binary.AppendUvarint(b, n)
		}
	}
	for _, f := range m.Open {
		b = append(binary.AppendUvarint(binary.AppendUvarint(b, f.Seq), uint64(len(f.Payload))), f.Payload...)
	}
	return binary.LittleEndian.AppendUint32(b, crc32.ChecksumIEEE(b))
}

// Decode reads a message, whose payloads are then slices of b.
func Decode(b []byte) (m Message, err error) {
	const header, checksum = 5, 4
	n := len(b) - checksum
	if n < header || crc32.ChecksumIEEE(b[:n]) != binary.LittleEndian.Uint32(b[n:]) {
		return m, ErrMalformed
	}
	if m.From = ID(binary.LittleEndian.Uint32(b[1:])); b[0] > Version {
		return m, ErrNewer
	}
	r := reader{rest: b[header:n], ok: m.From != 0}
	kind, scheme := r.number(), r.number()
	m.Kind, m.Scheme = Kind(kind), Scheme(scheme)
	m.Seq, m.Stamp, m.Fence, m.Payload = r.number(), time.Duration(r.number()), r.number(), r.bytes()
	if m.Scheme.tellsHolders() {
		m.To, m.Lasts, m.Holding = ID(r.number()), time.Duration(r.number()), r.number()
	}
	for r.ok && len(r.rest) > 0 {
		m.Open = append(m.Open, OpenFence{r.number(), r.bytes()})
	}
	if !r.ok || kind == 0 || kind > uint64(Yield) || scheme > uint64(Callback) || b[0] != m.version() ||
		m.Kind > Interest && m.Kind != Demand && !m.Scheme.tellsHolders() {
		if b[0] > 1 { // it is whole, so it must be of a kind that has been added since
			return Message{From: m.From}, ErrNewer
		}
		return Message{}, ErrMalformed
	}
	return m, nil
}

const longestNumber = binary.MaxVarintLen64

type reader struct {
	rest []byte
	ok   bool
}

func (r *reader) number() uint64 {
	n, size := binary.Uvarint(r.rest)
	if size <= 0 {
		r.ok = false
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

func (r *reader) bytes() []byte {
	n := r.number()
	if n > uint64(len(r.rest)) {
		r.ok = false
	}
	if !r.ok || n == 0 {
		return nil
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}
