//go:build unix

package clustertest

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"slices"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
)

// A wiretap is a client of the test's NATS, with a message that the victim sent to all.
type wiretap struct {
	*nats.Conn
	t      *testing.T
	sample *nats.Msg
}

func (tr *trial) tap() wiretap {
	tr.t.Helper()
	w, name := wiretap{Conn: tr.connectNATS(), t: tr.t}, []byte(tr.victim.stats().Cluster.Name)
	sub, err := w.SubscribeSync("sqlcache.db.*")
	check(tr.t, err)
	for w.sample == nil || !bytes.Contains(w.sample.Data, name) {
		w.sample, err = sub.NextMsg(patience)
		check(tr.t, err)
	}
	check(tr.t, sub.Unsubscribe())
	return w
}

func (w wiretap) victimID() uint32 { return binary.LittleEndian.Uint32(w.sample.Data[1:]) }

// toAll and toVictim are the subjects.
func (w wiretap) toAll() string    { return w.sample.Subject }
func (w wiretap) toVictim() string { return fmt.Sprintf("%s.%08x", w.toAll(), w.victimID()) }

func (w wiretap) send(subject string, messages ...[]byte) {
	w.t.Helper()
	for _, data := range messages {
		check(w.t, w.Publish(subject, data))
	}
	check(w.t, w.FlushTimeout(patience))
}

// envelope is what every version of the protocol has in common.
func envelope(version byte, sender uint32, body string) []byte {
	b := append(binary.LittleEndian.AppendUint32([]byte{version}, sender), body...)
	return binary.LittleEndian.AppendUint32(b, crc32.ChecksumIEEE(b))
}

// The victim blocks in logging a bad message, and the NATS client drops, without
// a word, what it has no room to queue.
func TestSlowConsumerDropsMessages(t *testing.T) {
	t.Parallel()
	const flood = 6000
	tr := newTrial(t, newSite(t, libpq), libpq, writer)
	tap := tr.tap()
	ended := tr.awaitFlush([]*process{tr.victim}, func() {
		tr.victim.must(doStallLog)
		tap.send(tap.toVictim(), slices.Repeat([][]byte{{0}}, flood)...)
		tr.probe(tr.first)
		tr.victim.must(doResumeLog)
	})
	tr.finish(ended)
	if n := tr.victim.stats().Cluster.Unreadable; n == 0 || n >= flood {
		t.Errorf("%d of %d messages arrived, but some were meant to be dropped", n, flood)
	}
}

func TestSlowConsumerIsDroppedByNATS(t *testing.T) {
	t.Parallel()
	const size = 64 << 10
	tr := newTrial(t, newSite(t, pgx, func(o *server.Options) { o.MaxPayload, o.MaxPending = size, 4*size }), pgx, reader)
	tap := tr.tap()
	ended := tr.awaitFlush([]*process{tr.victim}, func() {
		// Paused, it cannot notice and reconnect before NATS has given up on it.
		tr.victim.pause()
		for deadline := now() + patience; tr.nats.SlowConsumers() == 0; {
			if tap.send(tap.toVictim(), make([]byte, size)); now() > deadline {
				t.Fatal("NATS did not drop the consumer")
			}
		}
		done := tr.begin(tr.first, transaction(quietGroup))
		tr.victim.resume()
		<-done
		tr.sweep(quietGroup, tr.live()...)
	})
	tr.finish(ended)
}

func TestMalformedMessages(t *testing.T) {
	t.Parallel()
	tr := newTrial(t, newSite(t, libpq), libpq, writer)
	tap := tr.tap()
	id, whole := tap.victimID(), tap.sample.Data
	bad := [][]byte{
		nil, []byte(secret), bytes.Repeat([]byte{0xff}, 100_000),
		envelope(0, id, string(whole[5:len(whole)-4])), envelope(1, id, ""), envelope(1, id, "\x7f\x00\x00\x00\x00\x00"),
		envelope(1, id, "\x03\x00\x01\x00\x00\xff\xff\xff\xff\x0f"+secret), // a length far beyond the end
	}
	for i := range whole {
		flipped := bytes.Clone(whole)
		flipped[i] ^= 1 << (i % 8)
		bad = append(bad, flipped, whole[:i])
	}
	flushes := tr.first.stats().Cluster.Flushes
	tap.send(tap.toAll(), bad...)
	for _, p := range tr.live() {
		eventually(t, fmt.Sprint(p, " to count each message"), func() bool { return p.stats().Cluster.Unreadable == uint64(len(bad)) })
		p.awaitLog(logMalformed)
	}
	if tr.first.stats().Cluster.Flushes != flushes {
		t.Error("malformed messages emptied a cache")
	}
	tr.probe(tr.victim)
	tr.finish(now())
}

// The test plays a process of a later release: it is on the roster, says what
// nobody understands, and writes.
func TestPeerOfANewerVersion(t *testing.T) {
	t.Parallel()
	const rosterClass, id = 1936813155, 4711
	tr := newTrial(t, newSite(t, pgx), pgx, writer)
	tap := tr.tap()
	conn, err := tr.bare.Conn(t.Context())
	check(t, err)
	defer conn.Close()
	_, err = conn.ExecContext(t.Context(), "SELECT pg_advisory_lock_shared($1, $2)", rosterClass, id)
	check(t, err)
	tap.send(tap.toAll(), envelope(2, id, secret), envelope(2, id, secret))
	tr.awaitSuspension("", tr.live()...)
	tr.do(nil, set(quietGroup, 0))
	tr.sweep(quietGroup, tr.live()...)
	_, err = conn.ExecContext(t.Context(), "SELECT pg_advisory_unlock_all()")
	check(t, err)
	tr.finish(now())
	for _, p := range tr.live() {
		p.awaitLog(logNewer)
	}
}

// What a known peer says in a newer version may have been a write.
func TestNewerMessageFromAKnownPeer(t *testing.T) {
	t.Parallel()
	tr := newTrial(t, newSite(t, libpq), libpq, writer)
	tap := tr.tap()
	ended := tr.awaitFlush(tr.bystanders(), func() { tap.send(tap.toAll(), envelope(2, tap.victimID(), secret)) })
	tr.first.awaitLog(logNewer)
	tr.finish(ended)
}
