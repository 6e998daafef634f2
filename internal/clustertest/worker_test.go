//go:build unix

package clustertest

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/lib/pq"
	"github.com/nats-io/nats.go"
	"go.uber.org/goleak"

	"github.com/sqlcache-go/sqlcache/coherence"
	_ "github.com/sqlcache-go/sqlcache/driver/pgx"
	"github.com/sqlcache-go/sqlcache/driver/postgres"
	_ "github.com/sqlcache-go/sqlcache/driver/sqlite"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// This file is what runs in a worker process.

const workerVariable = "SQLCACHE_CLUSTERTEST_WORKER"

// poolSize is one connection for reading and one for writing.
const poolSize = 2

type source struct{ Driver, DSN string }

// A setup is the first thing that a worker is sent.
type setup struct {
	Cached source
	// OwnNATS, if set, is a URL that the worker connects to itself, to hand the
	// connection to lib/pq's Wrap.
	OwnNATS string
	// Baseline, if set, is a second handle, for benchmarks to compare with.
	Baseline source
	// Serve, if set, is the URL of a NATS on which the worker is sqlcache serve, and nothing else.
	Serve   string
	Locking coherence.Locking
}

type verb int

const (
	doQuery verb = iota
	doExec
	doTransaction
	doSession // runs the statements one by one, on one connection
	doStats
	doTime    // runs a round of a benchmark
	doEcho    // answers the rounds' plain requests
	doNothing // shows that the worker has started
	doStallLog
	doResumeLog
	doClose
)

type statement struct {
	Text string
	Args []any
}

func stmt(text string, args ...any) statement { return statement{text, args} }

type request struct {
	ID         int
	Verb       verb
	Statements []statement
	Round      round
}

type reply struct {
	ID   int
	Rows string // in the form "1 a; 2 b"
	Err  string
	// Lost is whether Err is that of a lost connection to the database.
	Lost bool
	// Effect is the earliest that the call could show to others: Start, or for a
	// transaction its COMMIT. It is 0 if that was never reached.
	Start, Effect, End time.Duration
	Stats              sqlcache.Stats
}

type worker struct {
	db, baseline *sql.DB
	ownNATS      *nats.Conn
	plain        *nats.Subscription // for the benchmarks' echoes, or their answers
	log          stallingWriter
	stopServing  func() error
}

// A stallingWriter is standard error, and blocks while locked, as a full pipe would.
type stallingWriter struct{ sync.Mutex }

func (w *stallingWriter) Write(p []byte) (int, error) {
	w.Lock()
	defer w.Unlock()
	return os.Stderr.Write(p)
}

// work answers requests, each in a goroutine of its own, until it is told to
// close or its parent has gone.
func work(in io.Reader, out io.Writer) error {
	var (
		w                 worker
		s                 setup
		requests, replies = gob.NewDecoder(in), gob.NewEncoder(out)
		replying          sync.Mutex
		running           sync.WaitGroup
	)
	slog.SetDefault(slog.New(slog.NewJSONHandler(&w.log, &slog.HandlerOptions{Level: slog.LevelDebug})))
	if err := requests.Decode(&s); err != nil {
		return err
	}
	if err := w.open(s); err != nil {
		return err
	}
	answer := func(q request) {
		r := w.do(q)
		replying.Lock()
		defer replying.Unlock()
		_ = replies.Encode(r) // if the parent has gone, Decode will say so
	}
	for {
		var q request
		if err := requests.Decode(&q); err != nil {
			return err
		}
		if q.Verb == doClose {
			running.Wait()
			answer(q)
			return nil
		}
		running.Go(func() { answer(q) })
	}
}

func (w *worker) open(s setup) (err error) {
	if s.Serve != "" {
		return w.serve(s.Serve, s.Locking)
	}
	if s.Baseline.Driver != "" {
		if w.baseline, err = sql.Open(s.Baseline.Driver, s.Baseline.DSN); err != nil {
			return err
		}
	}
	if s.OwnNATS == "" {
		w.db, err = sql.Open(s.Cached.Driver, s.Cached.DSN)
		return err
	}
	if w.ownNATS, err = nats.Connect(s.OwnNATS, nats.Timeout(patience)); err != nil {
		return err
	}
	inner, err := pq.NewConnector(s.Cached.DSN)
	if err != nil {
		return err
	}
	connector, err := postgres.Wrap(inner, sqlcache.Options{NATS: sqlcache.NATS{Conn: w.ownNATS}})
	if err == nil {
		w.db = sql.OpenDB(connector)
	}
	return err
}

func (w *worker) serve(url string, locking coherence.Locking) error {
	ctx, cancel := context.WithCancel(context.Background())
	ready, ended := make(chan struct{}), make(chan error, 1)
	w.stopServing = func() error {
		cancel()
		return <-ended
	}
	go func() {
		ended <- coherence.Serve(ctx, coherence.ServeOptions{NATS: sqlcache.NATS{URL: url}, Locking: locking, Ready: func() { close(ready) }})
	}()
	select {
	case <-ready:
		return nil
	case err := <-ended:
		return err
	}
}

func (w *worker) do(q request) reply {
	r := reply{ID: q.ID, Start: now()}
	r.Effect = r.Start
	var err error
	switch q.Verb {
	case doQuery:
		r.Rows, err = queryText(w.db, q.Statements[0])
	case doExec:
		_, err = w.db.Exec(q.Statements[0].Text, q.Statements[0].Args...)
	case doTransaction:
		r.Effect, err = w.transact(q.Statements)
	case doSession:
		err = w.session(q.Statements)
	case doStats:
		var cache *sqlcache.Cache
		if cache, err = sqlcache.From(w.db); err == nil {
			r.Stats = cache.Stats()
		}
	case doTime:
		err = q.Round.run(w)
	case doEcho:
		err = w.echo()
	case doStallLog:
		w.log.Lock()
	case doResumeLog:
		w.log.Unlock()
	case doNothing:
	case doClose:
		err = w.close()
	}
	return r.ended(err)
}

func (r reply) ended(err error) reply {
	if r.End = now(); err != nil {
		r.Err, r.Lost = err.Error(), isLost(err)
	}
	return r
}

func (w *worker) transact(statements []statement) (commit time.Duration, err error) {
	tx, err := w.db.Begin()
	if err != nil {
		return 0, err
	}
	for _, s := range statements {
		if _, err := tx.Exec(s.Text, s.Args...); err != nil {
			_ = tx.Rollback() // err is the cause
			return 0, err
		}
	}
	commit = now()
	return commit, tx.Commit()
}

func (w *worker) session(statements []statement) error {
	ctx := context.Background()
	conn, err := w.db.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	for _, s := range statements {
		if _, err := conn.ExecContext(ctx, s.Text, s.Args...); err != nil {
			return err
		}
	}
	return nil
}

// close also checks what Close leaves behind, and so every test does.
func (w *worker) close() error {
	_ = w.plain.Unsubscribe() // it fails only if there is none
	var err error
	if w.stopServing != nil {
		err = w.stopServing()
	} else {
		err = w.db.Close()
	}
	if w.baseline != nil {
		err = errors.Join(err, w.baseline.Close())
	}
	if conn := w.ownNATS; conn != nil {
		if flushErr := conn.Flush(); flushErr != nil || conn.NumSubscriptions() != 0 {
			err = errors.Join(err, fmt.Errorf("the caller's connection is %v, with %d subscriptions", conn.Status(), conn.NumSubscriptions()))
		}
		conn.Close()
	}
	// Find allows half a second for goroutines that are on their way out, which a
	// busy machine can overrun.
	var leak error
	for range 4 {
		if leak = goleak.Find(); leak == nil {
			break
		}
	}
	return errors.Join(err, leak)
}

func queryText(db *sql.DB, s statement) (string, error) {
	rows, err := db.Query(s.Text, s.Args...)
	if err != nil {
		return "", err
	}
	defer rows.Close()
	names, err := rows.Columns()
	if err != nil {
		return "", err
	}
	values, targets := make([]string, len(names)), make([]any, len(names))
	for i := range values {
		targets[i] = &values[i]
	}
	var lines []string
	for rows.Next() {
		if err := rows.Scan(targets...); err != nil {
			return "", err
		}
		lines = append(lines, strings.Join(values, " "))
	}
	return strings.Join(lines, "; "), rows.Err()
}

// isLost reports whether err is one that a bare driver gives when its server
// goes away.
func isLost(err error) bool {
	var server interface{ SQLState() string }
	if errors.As(err, &server) {
		return strings.HasPrefix(server.SQLState(), "57P") || strings.HasPrefix(server.SQLState(), "08")
	}
	_, network := errors.AsType[*net.OpError](err)
	return network || errors.Is(err, driver.ErrBadConn) || errors.Is(err, pgconn.ErrConnClosed) ||
		errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
}
