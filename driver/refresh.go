package driver

import (
	"bytes"
	"cmp"
	"context"
	"database/sql/driver"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sqlcache-go/sqlcache/driver/internal/plan"
	"github.com/sqlcache-go/sqlcache/internal/store"
	"github.com/sqlcache-go/sqlcache/odg"
)

// The budget for refreshing: one connection, busy for half its time at most.
const (
	refreshQueue   = 256
	refreshTimeout = 5 * time.Second
	refreshIdle    = 30 * time.Second // unless the Kind says otherwise
)

// A recipe is how to propagate one result.
type recipe struct {
	plan.Patcher
	refresher    *refresher // nil if the query cannot be run again
	view         store.ViewID
	server, text string
	args         []driver.NamedValue
	size         int
	prepared     bool // it must be, to give the same Go types
}

func (l *lookup) recipe(result *store.Result) store.Recipe {
	const recipeSize, argumentSize = 256, 64
	c, read := l.conn, l.read
	if read.Volatile || read.Standby {
		return nil // the rest of its row would not be as the database says, or the standby is yet to hear
	}
	r := &recipe{view: read.View.ID(), server: read.Server, size: recipeSize + 2*len(l.key.Args)}
	if c.options.Policy == odg.PolicyValue {
		r.Patcher = read.Plan.Patcher(&read.Bindings, result)
	}
	if args, ok := detach(l.args); ok && read.Repeatable && !l.varies {
		r.refresher, r.args, r.prepared = &c.handle.refresher, args, l.stmt != nil && c.handle.kind.PreparedDiffers
		r.text, r.size = c.store.Intern(l.text), r.size+argumentSize*len(args)
	}
	if l.text != l.key.Text { // the plan, too, may hold on to it
		r.size += len(l.text)
	}
	return r
}

// detach copies arguments so that the caller may reuse its own.
func detach(args []driver.NamedValue) ([]driver.NamedValue, bool) {
	copies := make([]driver.NamedValue, len(args))
	for i, arg := range args {
		switch v := arg.Value.(type) {
		case nil, time.Time:
		case []byte:
			arg.Value = bytes.Clone(v)
		default:
			if r := reflect.ValueOf(v); r.Kind() == reflect.String { // it may be cut from a far larger one
				arg.Value = reflect.ValueOf(strings.Clone(r.String())).Convert(r.Type()).Interface()
			} else if r.Kind() > reflect.Float64 {
				return nil, false
			}
		}
		copies[i] = arg
	}
	return copies, true
}

func (r *recipe) Size() int      { return r.size }
func (r *recipe) Server() string { return r.server }

func (r *recipe) Refresh() {
	if r.refresher != nil {
		r.refresher.enqueue(r)
	}
}

// A refresher runs invalidated queries again, on a connection of its own. That
// has the identity that the connector gives, so it refreshes only the results of
// sessions that have kept the same.
type refresher struct {
	handle    *handle
	queue     chan *recipe
	chores    chan chore
	ctx       context.Context // ends when the handle is closed
	cancel    context.CancelFunc
	start     sync.Once
	done      chan struct{}
	interrupt atomic.Pointer[context.CancelFunc] // ends the latest refresh

	mu   sync.Mutex // guards conn, and is held while it is in use
	conn *conn
}

func (f *refresher) init(h *handle) {
	f.handle, f.queue, f.done = h, make(chan *recipe, refreshQueue), make(chan struct{})
	f.chores = make(chan chore)
	f.ctx, f.cancel = context.WithCancel(context.Background())
}

func (f *refresher) enqueue(r *recipe) {
	f.start.Do(func() { go f.run() })
	select {
	case f.queue <- r:
	default:
	}
}

// A chore is other work for the connection, which is nil if none could be made.
// It returns an error if the connection is of no more use.
type chore func(context.Context, *conn) error

// submit reports whether the chore has been begun. Somebody waits for it, so it is done even during a rest.
func (f *refresher) submit(ctx context.Context, work chore) bool {
	f.start.Do(func() { go f.run() })
	select {
	case f.chores <- work:
		return true
	case <-ctx.Done():
	case <-f.ctx.Done():
	}
	return false
}

// do reports whether the connection is still of use.
func (f *refresher) do(work chore) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	ctx, cancel := context.WithTimeout(f.ctx, refreshTimeout)
	defer cancel()
	if f.interrupt.Store(&cancel); f.conn == nil {
		f.conn, _ = f.handle.open(ctx) // users' own connections report the cause
	}
	if work(ctx, f.conn) != nil {
		f.disconnect()
	}
	return f.conn != nil
}

func (f *refresher) close() {
	f.cancel()
	f.start.Do(func() { close(f.done) })
	<-f.done
}

// quiesce drops all work, and closes the connection.
func (f *refresher) quiesce() {
	for waiting := true; waiting; {
		select {
		case <-f.queue:
		default:
			waiting = false
		}
	}
	if interrupt := f.interrupt.Load(); interrupt != nil {
		(*interrupt)()
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.disconnect()
}

// disconnect requires f.mu.
func (f *refresher) disconnect() {
	if f.conn != nil {
		_ = f.conn.disconnect() // it has written nothing
		f.conn = nil
	}
}

func (f *refresher) run() {
	defer close(f.done)
	defer f.quiesce()
	var owed time.Duration // rest, for the time spent working
	for {
		select {
		case r := <-f.queue:
			began := time.Now()
			if !f.do(r.refresh) {
				owed += time.Second
			}
			if owed += time.Since(began); owed > 10*time.Millisecond {
				f.rest(owed)
				owed = 0
			}
		case work := <-f.chores:
			f.do(work)
		case <-time.After(cmp.Or(f.handle.kind.RefreshIdle, refreshIdle)):
			f.quiesce()
		case <-f.ctx.Done():
			return
		}
	}
}

func (f *refresher) rest(d time.Duration) {
	for over := time.After(d); ; {
		select {
		case work := <-f.chores:
			f.do(work)
		case <-over:
			return
		case <-f.ctx.Done():
			return
		}
	}
}

// refresh is a chore.
func (r *recipe) refresh(ctx context.Context, c *conn) error {
	if c == nil {
		return nil
	}
	st, err := c.session.Analyse(ctx, r.text, r.args, false)
	if err != nil {
		return err
	}
	read, _, err := st.Read(ctx, 0)
	if read == nil || read.View.ID() != r.view {
		return err
	}
	k := call{conn: c, text: r.text, args: r.args}
	if r.prepared {
		prepared, err := c.PrepareContext(ctx, r.text)
		if err != nil {
			return err
		}
		defer prepared.Close()
		k.stmt = prepared.(*stmt)
	}
	args, _ := k.appendKey(nil) // it was encoded once before
	text, args := untraced(r.text, args)
	l := lookup{call: k, statement: st, read: read, key: store.Key{View: read.View, Text: text, Args: args}}
	footprint := l.footprint()
	fill, _ := c.store.Begin(&l.key, l.miss(footprint, true, true))
	if fill == nil {
		return nil // a reader has got there first
	}
	defer fill.Abort()
	begin := c.handle.kind.BeginRefresh
	if begin != "" {
		if _, err := c.inner.ExecContext(ctx, begin, nil); err != nil {
			return err
		}
	}
	rows, err := l.fill(ctx, fill, footprint)
	if err == nil {
		err = rows.Close()
	}
	if begin != "" {
		_, err = c.inner.ExecContext(ctx, "ROLLBACK", nil) // if this works, only the query failed
	}
	return err
}
