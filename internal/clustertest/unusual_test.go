//go:build unix

package clustertest

import (
	"path/filepath"
	"testing"

	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/internal/pgtest"
)

func TestAScriptThatAttachesTellsBothFilesPeers(t *testing.T) {
	t.Parallel()
	s := newSite(t, "sqlite").createItems()
	w, r := s.start("sqlite"), s.start("sqlite")
	meet(t, w, r)
	r.warm("a", item(1))
	w.exec("ATTACH '" + filepath.Join(t.TempDir(), "import.db") + "' AS x; UPDATE main.t SET v = 'main' WHERE id = 1; DETACH x")
	r.warm("main", item(1))

	elsewhere := newSite(t, "sqlite")
	elsewhere.nats = s.nats
	elsewhere.start("sqlite").exec("ATTACH '" + s.file + "' AS x; UPDATE x.t SET v = 'attached' WHERE id = 1; DETACH x")
	r.warm("attached", item(1))
}

func TestConnectionsOutliveAPromotion(t *testing.T) {
	t.Parallel()
	server := pgtest.Start(t)
	db := server.New(t)
	s := siteOn(t, db, natstest.Start(t, withPassword)).createItems()
	admin := spawn(t, "the administrator", setup{Cached: source{"sqlcache-postgres", db.AdminDSN() + "&cache_mode=off"}})
	folder := admin.must(doQuery, stmt("SHOW data_directory")).Rows
	admin.exec("COPY (SELECT WHERE false) TO '" + folder + "/standby.signal'")
	server.Restart(t)

	w, r := s.start("pgx"), s.start("postgres")
	w.expect("a", item(1))
	r.expect("a", item(1))
	eventually(t, "the promotion", func() bool {
		return admin.call(request{Verb: doQuery, Statements: []statement{stmt("SELECT pg_promote()")}}).Rows == "true"
	})
	r.warm("a", item(1))
	w.must(doTransaction, stmt("UPDATE t SET v = 'promoted' WHERE id = 1"))
	r.warm("promoted", item(1))

	// A writer that never reaches NATS comes and goes.
	cutOff := s.proxyToNATS()
	cutOff.Pause()
	stranger := s.startBehind(cutOff, "pgx")
	stranger.exec("UPDATE t SET v = 'unheard' WHERE id = 1")
	stranger.kill()
	r.warm("unheard", item(1))
}
