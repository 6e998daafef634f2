package protocol

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"hash/crc32"
	"reflect"
	"testing"
	"time"
)

var sample = Message{
	Kind: Grant, From: 0x01020304, Scheme: Broadcast, Seq: 300, Stamp: 7, Fence: 2,
	Payload: []byte("ab"), Open: []OpenFence{{5, []byte{9}}, {6, nil}},
}

// Processes of different releases talk to one another, so these bytes must not change.
func TestVersion1(t *testing.T) {
	const want = "01040302010201ac0207020261620501090600"
	data := sample.Encode()
	if got := hex.EncodeToString(data[:len(data)-4]); got != want {
		t.Errorf("encoded as %s", got)
	}
	if got, err := Decode(data); err != nil || !reflect.DeepEqual(got, sample) {
		t.Errorf("decoded as %+v, %v", got, err)
	}
}

var serverSample = Message{
	Kind: Held, From: 1, Scheme: Server, Seq: 2, Payload: []byte{3}, To: 1<<32 - 1, Lasts: 300, Holding: 4, Open: []OpenFence{{5, nil}},
}

func TestTheServerSchemesFields(t *testing.T) {
	const want = "01010000000b030200000103ffffffff0fac02040500"
	data := serverSample.Encode()
	if got := hex.EncodeToString(data[:len(data)-4]); got != want {
		t.Errorf("encoded as %s", got)
	}
	if got, err := Decode(data); err != nil || !reflect.DeepEqual(got, serverSample) {
		t.Errorf("decoded as %+v, %v", got, err)
	}
	for _, bad := range [][]byte{sealed(data[:14]), (&Message{Kind: Hold, From: 1}).Encode(), sealed([]byte{1, 1, 0, 0, 0, byte(Forget + 1), byte(Server), 0, 0, 0, 0, 0, 0, 0})} {
		if m, err := Decode(bad); !errors.Is(err, ErrMalformed) {
			t.Errorf("%x was read as %+v", bad, m)
		}
	}
}

var callbackSample = Message{Kind: Yield, From: 1, Scheme: Callback, Stamp: 2, Payload: []byte{3}, Open: []OpenFence{{4, []byte{5}}}}

// A release that reads only version 1 must take these for a newer one's, and not for noise.
func TestVersion2(t *testing.T) {
	for want, m := range map[string]Message{
		"02010000000f040002000103000000040105": callbackSample,
		"02010000000d0000000000":               {Kind: Demand, From: 1},
	} {
		data := m.Encode()
		if got := hex.EncodeToString(data[:len(data)-4]); got != want {
			t.Errorf("%+v is encoded as %s", m, got)
		}
		if got, err := Decode(data); err != nil || !reflect.DeepEqual(got, m) {
			t.Errorf("%+v is decoded as %+v, %v", m, got, err)
		}
	}
}

func sealed(body []byte) []byte {
	return binary.LittleEndian.AppendUint32(body[:len(body):len(body)], crc32.ChecksumIEEE(body))
}

func TestDamageAndNewerVersionsAreTold(t *testing.T) {
	data := sample.Encode()
	for i := range data {
		flipped := append([]byte(nil), data...)
		flipped[i] ^= 0x10
		for _, damaged := range [][]byte{data[:i], flipped} {
			if _, err := Decode(damaged); !errors.Is(err, ErrMalformed) {
				t.Errorf("%x: %v", damaged, err)
			}
		}
	}
	if m, err := Decode(sealed([]byte{Version + 1, 4, 3, 2, 1, 0xff})); !errors.Is(err, ErrNewer) || m.From != sample.From {
		t.Errorf("a newer version: %+v, %v", m, err)
	}
}

func FuzzReceive(f *testing.F) {
	for _, data := range [][]byte{sample.Encode(), serverSample.Encode(), callbackSample.Encode()} {
		f.Add(data[:len(data)-4])
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		m, err := Decode(sealed(body))
		if err != nil {
			return
		}
		if again, err := Decode(m.Encode()); err != nil || !reflect.DeepEqual(again, m) {
			t.Errorf("%+v came back as %+v, %v", m, again, err)
		}
		p := newWorld(1, rules{}, 2).processes[0]
		p.node.Receive(p.clock(), &m)

		w := newWorld(1, rules{scheme: Server}, 2)
		w.run(time.Second, true)
		hub, p := w.hubs[0], w.processes[0]
		hub.hub.Receive(hub.clock(), &m)
		p.client.FromHub(p.clock(), &m)
		p.client.FromPeer(p.clock(), &m)
		p.client.Status(p.clock())

		w = kept(t, 2)
		m.From, p = 2, w.processes[0]
		p.party.Receive(p.clock(), &m)
		p.writeMany(1, 1)
	})
}
