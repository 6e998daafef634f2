package coherence

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"time"

	"github.com/sqlcache-go/sqlcache/coherence/internal/protocol"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/internal/wire"
)

// letterVersion is the first byte of a letter. It is also a part of the subject,
// so that releases which differ in it do not meet.
const letterVersion = 1

type letterKind uint8

const (
	hello    letterKind = iota + 1 // to all, or to a newcomer: the sender may be asked
	farewell                       // it no longer may

	// From an asker:
	ask     // for a result
	give    // the result for which it was given a ticket
	giveUp  // there will be none
	dispute // the result that it was lent is not the database's

	// From an owner, in answer to an ask:
	working    // another answer will follow
	lent       // the result
	ticket     // it has none, and is now watching for writes, so that it can take one
	notNow     // it has none to lend, for the moment
	unfit      // it cannot keep or lend this result
	unfamiliar // it knows no session with that passport
)

// A letter passes between an asker and an owner.
type letter struct {
	kind   letterKind
	from   protocol.ID
	number uint64 // of the ask that it is, or follows from

	// Of an ask. The text and arguments are only a name, and are never run.
	passport     store.Passport
	text         string
	args         []byte
	statement    string // as stats show it
	cohort       string
	lifetime     store.Lifetime
	claims, wait bool // it wants a ticket on a miss; it can wait for another's query first

	footprint, result []byte
	// age is the result's, or in an ask the greatest that will do.
	age    time.Duration
	took   time.Duration
	serial uint64 // as in store.Entry
	limit  int64  // in a ticket, on the result's size
}

var errMalformedLetter = errors.New("a malformed message about a result")

func (l *letter) encode() []byte {
	b := make([]byte, 0, 128+len(l.text)+len(l.args)+len(l.statement)+len(l.footprint)+len(l.result))
	b = append(b, letterVersion, byte(l.kind))
	for _, n := range [...]uint64{uint64(l.from), l.number, uint64(l.age), uint64(l.took), l.serial, uint64(l.limit)} {
		b = binary.AppendUvarint(b, n)
	}
	if b = wire.AppendBytes(wire.AppendBytes(b, l.footprint), l.result); l.namesResult() {
		b = wire.AppendBytes(wire.AppendBytes(wire.AppendBytes(b, l.passport[:]), l.text), l.args)
		b = wire.AppendBytes(wire.AppendBytes(b, l.statement), l.cohort)
		b = binary.AppendVarint(binary.AppendVarint(b, int64(l.lifetime.TTL)), int64(l.lifetime.MaxAge))
		b = wire.AppendFlags(b, l.claims, l.wait)
	}
	return binary.LittleEndian.AppendUint32(b, crc32.ChecksumIEEE(b))
}

func (l *letter) namesResult() bool { return l.kind == ask || l.kind == dispute }

// decodeLetter returns a letter that holds slices of b.
func decodeLetter(b []byte) (*letter, error) {
	n := len(b) - crc32.Size
	if n < 1 || crc32.ChecksumIEEE(b[:n]) != binary.LittleEndian.Uint32(b[n:]) || b[0] != letterVersion {
		return nil, errMalformedLetter
	}
	r := wire.NewReader(b[1:n])
	l := &letter{
		kind: letterKind(r.Byte()), from: protocol.ID(r.Uint()), number: r.Uint(),
		age: time.Duration(r.Uint()), took: time.Duration(r.Uint()), serial: r.Uint(), limit: int64(r.Uint()),
		footprint: r.Bytes(), result: r.Bytes(),
	}
	if l.namesResult() {
		copy(l.passport[:], r.Bytes())
		l.text, l.args, l.statement, l.cohort = r.Text(), r.Bytes(), r.Text(), r.Text()
		l.lifetime = store.Lifetime{TTL: time.Duration(r.Int()), MaxAge: time.Duration(r.Int())}
		r.Flags(&l.claims, &l.wait)
	}
	if !r.Done() || l.from == 0 || l.kind < hello || l.kind > unfamiliar || l.age < 0 || l.took < 0 {
		return nil, errMalformedLetter
	}
	return l, nil
}
