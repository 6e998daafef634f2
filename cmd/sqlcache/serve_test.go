package main

import (
	"bufio"
	"context"
	"io"
	"path/filepath"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func TestServeSaysWhatIsWrong(t *testing.T) {
	const subjects = "sqlcache.>"
	addr := natstest.Start(t, func(o *server.Options) {
		o.Users = []*server.User{
			{Username: "app", Password: password},
			{Username: "guest", Password: password, Permissions: &server.Permissions{Subscribe: &server.SubjectPermission{Deny: []string{subjects}}}},
		}
	}).Addr()
	bus, dsn := "nats://app:"+password+"@"+addr, "postgres://app:"+password+"@"+freePort(t)+"/shop"
	for _, c := range []struct {
		args        []string
		status      int
		cause, next string
	}{
		{nil, exitUsage, "no NATS", "--nats"},
		{[]string{bus}, exitUsage, "no arguments", "--nats"},
		{[]string{"--nats", dsn}, exitUsage, "--nats: URL 1 is not", "sqlcache serve --help"},
		{[]string{"--nats", bus, "--nats-nkey", password}, exitUsage, "--nats-nkey: cannot read", "sqlcache serve --help"},
		{[]string{"--nats", bus, "--locking", "writers-first"}, exitUsage, "--locking", "did you mean writer-first?"},
		{[]string{"--nats", bus, "--locking", "TimeStamps"}, exitUsage, "serial", "did you mean timestamp?"},
		{[]string{"--nats", bus, "--locking", dsn}, exitUsage, "--locking", "postgres"},
		{[]string{"--nats", bus, "--workers", "0"}, exitUsage, "--workers", "from 1 up"},
		{[]string{"--nats", bus, "--workers", "many"}, exitUsage, "--workers", "sqlcache serve --help"},
		{[]string{"--dsn", dsn}, exitUsage, "no NATS", "--nats"},
		{[]string{"--dsn", ""}, exitUsage, "neither", "leave it out"},
		{[]string{"--dsn", bus}, exitUsage, "neither", "postgres://"},
		{[]string{"--nats", bus, "--dsn", dsn + "?cache_fed=logical"}, exitUsage, "cache_fed", "cache_feed"},
		{[]string{"--nats", bus, "--dsn", dsn + "?cache_feed=logical&sslmode=of"}, exitUsage, "sslmode", "correct or remove"},
		{[]string{"--nats", "nats://app:" + password + "@" + freePort(t)}, exitFailure, "connection refused", "is running"},
		{[]string{"--nats", "nats://app:x" + password + "@" + addr}, exitFailure, "refused the login", "password"},
		{[]string{"--nats", "nats://guest:" + password + "@" + addr}, exitFailure, "refused a subject", subjects},
		{[]string{"--nats", bus, "--dsn", dsn + "?cache_feed=logical&cache_coherence=server"}, exitFailure, "connection refused", "--dsn"},
		{[]string{"--nats", bus, "--dsn", filepath.Join(t.TempDir(), "shop.db") + "?cache_feed=triggers"}, exitFailure, "", "sqlcache install"},
		{[]string{"--nats", bus, "--dsn", filepath.Join(t.TempDir(), "no", "shop.db") + "?cache_feed=triggers"}, exitFailure, "SQLite", "--dsn"},
	} {
		r := execute(t, append([]string{"serve"}, c.args...)...)
		if r.wantFailure(t, c.status, c.cause, c.next); r.stdout != "" {
			t.Errorf("%q printed %q", c.args, r.stdout)
		}
	}
}

func TestFlagsAndTheDSNMakeUpForEachOther(t *testing.T) {
	const bus = "nats://app:p&s's@127.0.0.1"
	key := tempFile(t, nil)
	for _, dsn := range []string{
		"postgres://db/shop?cache_feed=logical&cache_coherence=server", "dbname=shop cache_feed=triggers", "file:shop.db?cache_feed=triggers",
	} {
		flags := sqlcache.NATS{URL: bus, NKey: key}
		h, err := adoptDSN(dsn, &flags)
		must(t, err)
		if _, options, err := option.Split(h.dsn, h.form); err != nil || options.NATS != flags {
			t.Errorf("%s became %s: %v", dsn, h.dsn, err)
		}
		var none sqlcache.NATS
		if _, err := adoptDSN(h.dsn, &none); err != nil || none != flags {
			t.Errorf("%s gave the flags %+v: %v", h.dsn, none, err)
		}
	}
	flags := sqlcache.NATS{URL: bus}
	if h, err := adoptDSN("shop.db?cache_nats=other&cache_nats_ca="+key, &flags); h != nil || err != nil || flags != (sqlcache.NATS{URL: bus, CA: key}) {
		t.Errorf("with no feed: %+v, %+v, %v", h, flags, err)
	}
}

func TestServeReadsTheFeedForPeersOfAnyScheme(t *testing.T) {
	d, bus := pgtest.New(t), natstest.Start(t)
	bare := open(t, "postgres", d.DSN())
	mustExec(t, bare, "CREATE TABLE t AS SELECT 'a' AS v")
	dsn := d.DSN("cache_size=16MB", "cache_feed=triggers", "cache_nats="+bus.URL())
	execute(t, "install", "--dsn", dsn).wantOutput(t, ".* tables covered: 1")

	ctx, stop := context.WithCancel(t.Context())
	ready, out := io.Pipe()
	ended := make(chan int)
	go func() { ended <- run(ctx, []string{"serve", "--dsn", dsn}, out, out) }()
	defer func() { stop(); <-ended }()
	line, _ := bufio.NewReader(ready).ReadString('\n')
	go func() { _, _ = io.Copy(io.Discard, ready) }()
	defer out.Close()

	db := open(t, "sqlcache-postgres", dsn+"&cache_coherence=server")
	cache, err := sqlcache.From(db)
	must(t, err)
	for _, want := range []string{"a", "b"} {
		mustExec(t, bare, "UPDATE t SET v = '"+want+"'")
		for deadline := time.Now().Add(20 * time.Second); ; time.Sleep(10 * time.Millisecond) {
			hits := cache.Stats().Hits
			if got, s := scalar(t, db, "SELECT v FROM t"), cache.Stats(); got == want && s.Hits > hits && !s.Feed.Reader {
				break
			} else if time.Now().After(deadline) {
				t.Fatalf("got %q, with %+v and %+v; serve said %q", got, s.Feed, s.Cluster, line)
			}
		}
	}
}
