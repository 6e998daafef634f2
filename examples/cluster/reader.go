package main

import (
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// asReader, in the environment, makes this program a reader.
const asReader = "SQLCACHE_EXAMPLE_READER"

const readsPerWrite = 10

// A tally is what a reader has seen so far.
type tally struct {
	Reads, Stale  int
	Hits, Patches uint64
}

// serveReads takes a config and then prices, and answers each with its tally.
func serveReads(in io.Reader, out io.Writer) error {
	messages, answers := json.NewDecoder(in), json.NewEncoder(out)
	var c config
	if err := messages.Decode(&c); err != nil {
		return err
	}
	db, err := sql.Open(c.Driver, c.DSN)
	if err != nil {
		return err
	}
	defer db.Close()
	cache, err := sqlcache.From(db) // only for the counters
	if err != nil {
		return err
	}
	if err := errors.Join(db.Ping(), awaitPeers(cache)); err != nil {
		return err
	}

	var t tally
	for {
		stats := cache.Stats()
		t.Hits, t.Patches = stats.Hits, stats.Patches
		if err := answers.Encode(t); err != nil {
			return err
		}
		var want, got int
		if messages.Decode(&want) != nil {
			return nil // the writer has finished
		}
		for range readsPerWrite {
			if err := db.QueryRow("SELECT price FROM " + c.Table + " WHERE id = 1").Scan(&got); err != nil {
				return err
			}
			if t.Reads++; got != want {
				t.Stale++
			}
		}
	}
}

// awaitPeers is only so that there are hits to show. A real program need not
// wait: until its cache is coherent, the database answers.
func awaitPeers(cache *sqlcache.Cache) error {
	for start := time.Now(); ; time.Sleep(20 * time.Millisecond) {
		switch s := cache.Stats().Cluster; {
		case s.Coherent:
			return nil
		case time.Since(start) < 10*time.Second:
		case s.Connected:
			return fmt.Errorf("still waiting for %q: every program that caches this database must use the same NATS", s.WaitingFor)
		default:
			return errors.New("NATS is unreachable: check NATS_URL, and that the server is running")
		}
	}
}
