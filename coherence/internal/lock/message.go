// Package lock holds the lock managers of "sqlcache serve", and their client,
// as state machines with no clock or socket.
//
// Locks put statements in order. They are not what keeps results fresh: the
// Server scheme of package protocol does that beneath them. So every wait here
// may end in a refusal, after which the statement goes to the database unlocked.
package lock

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"math"
	"time"
)

// A Time is a reading of one process's monotonic clock.
type Time = time.Duration

// A ClientID names a handle. It is never 0, which addresses them all.
type ClientID uint32

// A ServerID names a run of "sqlcache serve". Clients use the least that they hear.
type ServerID uint64

const version = 1

// A Kind says what a message is for.
type Kind uint8

// The kinds. Any may be lost or repeated: a Renew and its answer put that right.
const (
	Acquire Kind = iota + 1 // asks for Lock, or if that is Held, for it to be reinstated
	Update                  // gives the new states of Locks
	Renew                   // lists all the client's Locks up to Lock, and asks every server for an Alive

	Grant  // gives Lock
	Refuse // ends the request for Lock
	Alive  // describes the server, and lists the Locks of a Renew that it lacks
	Leave  // says that the server has stopped
)

// A State is how far a lock has got.
type State uint8

// The states, in the order that a lock passes through them.
const (
	Waiting  State = iota
	Running        // its statement is under way, and takes up a worker
	Kept           // its statement is over, and its transaction is not
	Released       // or else refused
)

// An Outcome is how a request ended.
type Outcome uint8

// The outcomes.
const (
	Granted     Outcome = iota
	TimedOut            // it waited too long, or would have
	Deadlocked          // it may have been waiting for something that waits for it
	Unavailable         // there is no server, or no room in it
	rejected            // its timestamp is too old; the client tries another
)

// An Entry is one lock in a list.
type Entry struct {
	Lock  uint64
	State State
}

// A Message passes between a client and a server.
type Message struct {
	Kind   Kind
	Client ClientID
	Server ServerID // in a client's message, the one that it uses, or 0
	Lock   uint64   // numbers a client's requests, from 1
	// Stamp is on the server's clock: an Acquire's timestamp, with 0 for the time
	// of its arrival, or else the time at which the server sent the message.
	Stamp Time
	Locks []Entry // in ascending order

	// Of an Acquire:
	Session                    uint64
	Write, InTransaction, Held bool
	Claim                      []byte // a read's footprint, or a write's changes

	Outcome Outcome // of a Refuse

	// Of an Alive:
	Rule    Rule
	Workers int
}

// ErrUnreadable is for a message that is malformed, or of another version.
var ErrUnreadable = errors.New("an unreadable message about locks")

// Encode returns m's bytes: the version, the fields, and a CRC-32.
func (m *Message) Encode() []byte {
	var flags uint64
	for i, set := range [...]bool{m.Write, m.InTransaction, m.Held} {
		if set {
			flags |= 1 << i
		}
	}
	b := append(make([]byte, 0, 64+2*len(m.Locks)+len(m.Claim)), version)
	for _, n := range [...]uint64{
		uint64(m.Kind), uint64(m.Client), uint64(m.Server), m.Lock, uint64(m.Stamp), m.Session, flags,
		uint64(m.Outcome), uint64(m.Rule), uint64(m.Workers), uint64(len(m.Locks)),
	} {
		b = binary.AppendUvarint(b, n)
	}
	var last uint64
	for _, e := range m.Locks {
		b, last = append(binary.AppendUvarint(b, e.Lock-last), byte(e.State)), e.Lock
	}
	b = append(b, m.Claim...)
	return binary.LittleEndian.AppendUint32(b, crc32.ChecksumIEEE(b))
}

// Decode reads a message, whose Claim is then a slice of b.
func Decode(b []byte) (Message, error) {
	end := len(b) - crc32.Size
	if end < 1 || b[0] != version || crc32.ChecksumIEEE(b[:end]) != binary.LittleEndian.Uint32(b[end:]) {
		return Message{}, ErrUnreadable
	}
	rest, ok := b[1:end], true
	upTo := func(most uint64) uint64 {
		n, size := binary.Uvarint(rest)
		if ok = ok && size > 0 && n <= most; !ok {
			return 0
		}
		rest = rest[size:]
		return n
	}
	m := Message{
		Kind: Kind(upTo(uint64(Leave))), Client: ClientID(upTo(math.MaxUint32)), Server: ServerID(upTo(math.MaxUint64)),
		Lock: upTo(math.MaxUint64), Stamp: Time(upTo(math.MaxInt64)), Session: upTo(math.MaxUint64),
	}
	flags := upTo(1<<3 - 1)
	m.Write, m.InTransaction, m.Held = flags&1 != 0, flags&2 != 0, flags&4 != 0
	m.Outcome, m.Rule, m.Workers = Outcome(upTo(uint64(rejected))), Rule(upTo(uint64(Timestamp))), int(upTo(math.MaxInt))
	var last uint64
	for n := upTo(maxClientLocks); n > 0 && ok; n-- {
		last += upTo(math.MaxUint64 - last)
		m.Locks = append(m.Locks, Entry{last, State(upTo(uint64(Released)))})
	}
	if len(rest) > 0 {
		m.Claim = rest
	}
	if !ok || m.Kind == 0 || m.Kind <= Renew && m.Client == 0 || m.Kind >= Grant && m.Server == 0 {
		return Message{}, ErrUnreadable
	}
	return m, nil
}
