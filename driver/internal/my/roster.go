package my

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// The roster is made of named locks, which the server lets go only when their
// thread, and so any commit of it, has ended. Nobody can list them, but anybody
// can ask which thread holds a given name. So a connection first spells its
// member's ID in locks named after its thread, one for each hex digit, and then
// takes one of a fixed range of slots.
//
// A reading is not atomic, and must not miss a member that passes from one
// connection to another meanwhile:
//
//	reader   finds slot 3 free
//	member   takes slot 3 with a new connection, and loses the one in slot 900
//	reader   finds slot 900 free
//
// So a writing connection counts its time on the roster only from its member's
// anchor, the connection that reads, and anchors' slots are read first. If the
// anchor is found gone, the writer had its slot before the reader looks there.
type slots struct{ first, count int }

var anchorSlots, writerSlots = slots{0, 256}, slots{256, 1024}

const idDigits = 8

func slotLock(slot int) string { return fmt.Sprintf("'sqlcache.%d'", slot) }

func digitLock(thread string, place int, digit uint32) string {
	return fmt.Sprintf("'sqlcache.%s.%d.%x'", thread, place, digit)
}

// idLock lets a reader who has spelt an ID out once check it with one look.
func idLock(thread string, id uint32) string { return fmt.Sprintf("'sqlcache.%s=%x'", thread, id) }

// holders returns the thread that holds each lock, or "0".
func holders(ctx context.Context, c dialect.Conn, locks []string) (threads []string, err error) {
	const atOnce = 1024
	for some := range slices.Chunk(locks, atOnce) {
		row, err := askValues(ctx, c, "CONCAT_WS(' ', IFNULL(IS_USED_LOCK("+strings.Join(some, "), 0), IFNULL(IS_USED_LOCK(")+"), 0))")
		if err != nil {
			return nil, err
		}
		threads = append(threads, strings.Fields(row[0])...)
	}
	if len(threads) != len(locks) {
		return nil, problem("the server's list of locks is cut short")
	}
	return threads, nil
}

func (s slots) locks() []string {
	locks := make([]string, s.count)
	for i := range locks {
		locks[i] = slotLock(s.first + i)
	}
	return locks
}

// A roster is a handle's part in the server's list of who may write.
type roster struct {
	monitor *monitor
	member  *coherence.Member
	link    *link
	known   map[string]uint32 // members by thread, at the last reading; guarded by the link's turn

	mu     sync.Mutex // guards anchor
	anchor enlistment
}

// An enlistment is one connection's locks.
type enlistment struct {
	thread, slot string // empty if it has none
	// since is when the member came on the roster, and has been without a break.
	since   store.Instant
	doubted bool // they may have been let go
}

// startRoster makes the handle a peer. It returns nil without NATS.
func startRoster(m *monitor) *roster {
	if m.dialect.bus == nil {
		return nil
	}
	r := &roster{monitor: m, member: m.dialect.bus.Join(m.db, m.server.key, m.server.key)}
	r.link = newLink(m, func(ctx context.Context, c dialect.Conn) error {
		// This takes a vanished host's anchor off the roster in seconds, and not hours.
		if _, err := c.ExecContext(ctx, "SET wait_timeout = 10", nil); err != nil {
			return err
		}
		anchor, err := r.enlist(ctx, c, anchorSlots)
		r.mu.Lock()
		defer r.mu.Unlock()
		r.anchor = anchor
		return err
	})
	r.member.Watch(r.read)
	return r
}

// peers returns nil if the handle has none.
func (r *roster) peers() *coherence.Member {
	if r == nil {
		return nil
	}
	return r.member
}

// leave says goodbye, which must come before the anchor goes.
func (r *roster) leave() { r.peers().Close() }

func (r *roster) close() {
	if r != nil {
		r.link.close()
	}
}

const errNoSlot = problem("too many connections are on this server's roster for one more to write; close some, or set cache_coherence=broadcast")

func (r *roster) enlist(ctx context.Context, c dialect.Conn, among slots) (e enlistment, err error) {
	if !r.member.NeedsRoster() {
		return e, nil
	}
	row, err := askValues(ctx, c, "CONNECTION_ID()")
	if err != nil {
		return e, err
	}
	thread, id := row[0], r.member.ID()
	spelling := []string{"GET_LOCK(" + idLock(thread, id) + ", 0)"}
	for place := range idDigits {
		spelling = append(spelling, "GET_LOCK("+digitLock(thread, place, id>>(4*place)&0xf)+", 0)")
	}
	row, err = askValues(ctx, c, append(spelling, "CONNECTION_ID()")...)
	const notSupported = 1235
	if number, _ := serverError(err); number == notSupported || err == nil && !slices.Equal(slices.Compact(row), slices.Compact([]string{"1", thread})) {
		r.member.Unsound("GET_LOCK is not available, or connections share threads")
		return e, nil
	}
	if err != nil {
		return e, err
	}
	// A guess is mostly free. After that, only those that have been seen free are tried.
	free := []string{slotLock(among.first + rand.IntN(among.count))}
	for looked := false; len(free) > 0; free = free[1:] {
		if row, err = askValues(ctx, c, "GET_LOCK("+free[0]+", 0)"); err != nil || row[0] == "1" {
			return enlistment{thread: thread, slot: free[0], since: store.Now()}, err
		}
		if !looked {
			locks := among.locks()
			threads, err := holders(ctx, c, locks)
			if err != nil {
				return e, err
			}
			for _, i := range rand.Perm(len(locks)) {
				if threads[i] == "0" {
					free = append(free, locks[i])
				}
			}
			looked = true
		}
	}
	return e, errNoSlot
}

// holds reports whether an enlistment's locks are all still held.
func (r *roster) holds(ctx context.Context, c dialect.Conn, e enlistment) (bool, error) {
	if e.slot == "" {
		return false, nil
	}
	threads, err := holders(ctx, c, []string{e.slot, idLock(e.thread, r.member.ID())})
	return slices.Equal(threads, []string{e.thread, e.thread}), err
}

func (r *roster) read(ctx context.Context) ([]uint32, error) {
	var members []uint32
	err := r.link.use(ctx, func(ctx context.Context, c dialect.Conn) (err error) {
		// A thread that ends between the two halves of a reading may have been an anchor.
		for attempts, whole := 0, false; !whole && err == nil; attempts++ {
			if members = nil; attempts == 3 {
				return nil // a reading that lacks our own member is passed over
			}
			members, whole, err = r.readOnce(ctx, c)
		}
		return err
	})
	if r.member.SetDormant(r.monitor.replaced.Load()); err != nil {
		return nil, err
	}
	return members, nil
}

func (r *roster) readOnce(ctx context.Context, c dialect.Conn) (members []uint32, whole bool, err error) {
	var threads []string
	for _, s := range []slots{anchorSlots, writerSlots} {
		some, err := holders(ctx, c, s.locks())
		if err != nil {
			return nil, false, err
		}
		threads = append(threads, slices.DeleteFunc(some, func(thread string) bool { return thread == "0" })...)
	}
	known, checks := map[string]uint32{}, make([]string, len(threads))
	for i, thread := range threads {
		id, ok := r.known[thread]
		if !ok {
			if id, err = spelt(ctx, c, thread); err != nil {
				return nil, false, err
			}
		}
		known[thread], checks[i] = id, idLock(thread, id)
	}
	checked, err := holders(ctx, c, checks)
	if err != nil {
		return nil, false, err
	}
	r.known, whole = known, true
	for i, thread := range threads {
		if checked[i] != thread {
			delete(known, thread)
			whole = false
		} else if !slices.Contains(members, known[thread]) {
			members = append(members, known[thread])
		}
	}
	return members, whole, nil
}

// spelt returns the ID that a thread's locks spell, or a wrong one if it has ended.
func spelt(ctx context.Context, c dialect.Conn, thread string) (id uint32, err error) {
	if _, err := strconv.ParseUint(thread, 10, 64); err != nil {
		return 0, problem("the server's list of locks is not of threads")
	}
	locks := make([]string, 16*idDigits)
	for i := range locks {
		locks[i] = digitLock(thread, i/16, uint32(i%16))
	}
	threads, err := holders(ctx, c, locks)
	for i, holder := range threads {
		if holder == thread {
			id |= uint32(i%16) << (4 * (i / 16))
		}
	}
	return id, err
}

// mature puts the connection on the roster, which one that only reads never
// needs, and waits until it may commit.
func (s *session) mature(ctx context.Context) error {
	r, e := s.monitor.roster, &s.enlistment
	if r.peers().NeedsRoster() && (e.slot == "" || e.doubted) {
		if err := s.enlist(ctx); err != nil {
			return err
		}
	}
	return r.peers().Mature(ctx, e.since)
}

func (s *session) enlist(ctx context.Context) error {
	r := s.monitor.roster
	if held, err := r.holds(ctx, s.conn, s.enlistment); held || err != nil {
		s.enlistment.doubted = !held
		return err
	}
	r.mu.Lock()
	anchor := r.anchor
	r.mu.Unlock()
	e, err := r.enlist(ctx, s.conn, writerSlots)
	if err != nil {
		return err
	}
	anchored, err := r.holds(ctx, s.conn, anchor)
	if anchored {
		e.since = anchor.since
	}
	s.enlistment = e
	return err
}

// raise fences a write that is about to commit on this connection, here and at
// every peer. After an error, the write must not be sent.
func (s *session) raise(ctx context.Context, w *store.Write) (*store.Fence, error) {
	if w.Empty() {
		return nil, nil
	}
	if err := s.mature(ctx); err != nil {
		return nil, err
	}
	f := s.dialect.store.Raise(w)
	f.From(s.monitor.server.key)
	if err := s.monitor.roster.peers().Announce(ctx, f); err != nil {
		f.Release(nil)
		return nil, err
	}
	return f, nil
}
