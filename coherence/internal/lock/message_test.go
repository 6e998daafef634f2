package lock

import (
	"encoding/binary"
	"hash/crc32"
	"reflect"
	"testing"
)

func samples() []*Message {
	return []*Message{
		{Kind: Acquire, Client: 1, Server: 7, Lock: 3, Stamp: 5, Session: 2, Write: true, InTransaction: true, Claim: writeOf(1)},
		{Kind: Acquire, Client: 1, Server: 7, Lock: 4, Held: true, Claim: readOf(1, 2)},
		{Kind: Update, Client: 1, Server: 7, Locks: []Entry{{3, Kept}, {300, Released}}},
		{Kind: Renew, Client: 1, Lock: 9, Locks: []Entry{{3, Waiting}}},
		{Kind: Grant, Client: 1, Server: 7, Lock: 1},
		{Kind: Refuse, Client: 1, Server: 7, Lock: 1, Outcome: rejected},
		{Kind: Alive, Client: 1, Server: 1<<64 - 1, Stamp: 8, Rule: Timestamp, Workers: 250},
		{Kind: Leave, Server: 7},
	}
}

func seal(body []byte) []byte {
	return binary.LittleEndian.AppendUint32(body[:len(body):len(body)], crc32.ChecksumIEEE(body))
}

func TestAMessageSurvivesEncodingAndNoDamage(t *testing.T) {
	for _, m := range samples() {
		b := m.Encode()
		if got, err := Decode(b); err != nil || !reflect.DeepEqual(&got, m) {
			t.Errorf("%+v became %+v: %v", m, got, err)
		}
		for i := range b {
			b[i] ^= 0x10
			if _, err := Decode(b); err == nil {
				t.Errorf("%+v was read with byte %d altered", m, i)
			}
			b[i] ^= 0x10
		}
		b[0]++
		if _, err := Decode(seal(b[:len(b)-crc32.Size])); err == nil {
			t.Errorf("%+v was read in a newer version", m)
		}
	}
}

// FuzzDecode adds the checksum, and gives whatever is then read to a table and a
// client that are in the middle of something.
func FuzzDecode(f *testing.F) {
	for _, m := range samples() {
		b := m.Encode()
		f.Add(b[:len(b)-crc32.Size])
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		_, _ = Decode(body)
		m, err := Decode(seal(body))
		if err != nil {
			return
		}
		if again, err := Decode(m.Encode()); err != nil || !reflect.DeepEqual(again, m) {
			t.Fatalf("%+v became %+v: %v", m, again, err)
		}
		for rule := range Timestamp + 1 {
			b := newWorld(t, rule, 2)
			one := b.session()
			one.begin().write(1).keep()
			b.session().read(1)
			b.table.Receive(b.now, &m)
			one.client.Receive(b.now, &m)
			b.deliver()
			b.end()
		}
	})
}
