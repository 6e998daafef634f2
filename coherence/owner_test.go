package coherence

import (
	"encoding/binary"
	"hash/crc32"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/coherence/internal/protocol"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

var sampleLetters = []*letter{
	{kind: lent, from: 1, number: 2, footprint: []byte{}, result: []byte("rows"), age: 3, took: 4, serial: 5, limit: 6},
	{
		kind: ask, from: 1<<32 - 1, passport: store.Passport{31: 1}, text: "SELECT", args: []byte{0}, statement: "s", cohort: "c",
		lifetime: store.Lifetime{TTL: -1, MaxAge: time.Hour}, wait: true, footprint: []byte{1}, result: []byte{},
	},
}

func TestALetterComesBackOrIsRefused(t *testing.T) {
	for _, want := range sampleLetters {
		b := want.encode()
		if got, err := decodeLetter(b); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, %v; want %+v", got, err, want)
		}
		for i := range b {
			flipped := slices.Clone(b)
			flipped[i] ^= 1
			for _, damaged := range [][]byte{flipped, b[:i]} {
				if _, err := decodeLetter(damaged); err == nil {
					t.Fatalf("damage at byte %d went unseen", i)
				}
			}
		}
	}
}

func FuzzDecodeLetter(f *testing.F) {
	for _, l := range sampleLetters {
		b := l.encode()
		f.Add(b[:len(b)-crc32.Size])
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		l, err := decodeLetter(binary.LittleEndian.AppendUint32(slices.Clip(body), crc32.ChecksumIEEE(body)))
		if err != nil {
			return
		}
		if again, err := decodeLetter(l.encode()); err != nil || !reflect.DeepEqual(again, l) {
			t.Errorf("%+v came back as %+v, %v", l, again, err)
		}
	})
}

func TestRendezvousSpreadsKeysAndMovesOnlyALeaversShare(t *testing.T) {
	const keys, leaver = 5000, 3
	random, firsts := rand.New(rand.NewPCG(1, 2)), map[protocol.ID]int{}
	for range keys {
		key := random.Uint64()
		before, after := rendezvous([]protocol.ID{1, 2, leaver, 4, 5}, key, 2), rendezvous([]protocol.ID{5, 4, 2, 1}, key, 2)
		firsts[before[0]]++
		if stayers := slices.DeleteFunc(before, func(id protocol.ID) bool { return id == leaver }); !slices.Equal(stayers, after[:len(stayers)]) {
			t.Fatalf("the owners went from %v to %v", stayers, after)
		}
	}
	for id := range protocol.ID(5) {
		if n := firsts[id+1]; n < keys/6 || n > keys/4 {
			t.Errorf("member %d comes first for %d of %d keys", id+1, n, keys)
		}
	}
}

func TestWhichPeersMayBeAsked(t *testing.T) {
	r, now := ring{peers: map[protocol.ID]*ringPeer{}}, store.Instant(time.Hour)
	want := func(why string, asked bool, passport store.Passport) {
		t.Helper()
		if got := len(r.live(passport, true, now)) == 1; got != asked {
			t.Errorf("%s: it may be asked: %t", why, got)
		}
	}
	pass := func(d time.Duration) {
		now = now.Add(d)
		r.greet(1, now)
	}
	var ours, other store.Passport
	other[0] = 1
	pass(0)
	want("off the roster", false, ours)
	r.list([]protocol.ID{1})
	want("on it", true, ours)

	for _, shun := range []time.Duration{leastShun, 2 * leastShun, 4 * leastShun} {
		r.peers[1].owes = now
		pass(ownerPatience)
		want("yet to answer", true, ours)
		pass(1)
		want("overdue, though nobody waited", false, ours)
		pass(shun - 1)
		want("shunned", false, ours)
		pass(1)
		want("forgiven", true, ours)
	}
	r.peers[1].unfamiliar[other] = now.Add(leastShun)
	want("unfamiliar with that identity", false, other)
	want("familiar with this", true, ours)
	now = now.Add(helloLasts + 1)
	want("silent", false, ours)
}
