//go:build unix

package clustertest

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/sqlcache-go/sqlcache/internal/install"
	"github.com/sqlcache-go/sqlcache/internal/natstest"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

const (
	oneCopy  = "cache_replicas=1"
	diskOnly = "cache_max_entry=1"
	manyKeys = 30
)

// checkTiers keeps a trial from passing on hits in memory alone.
func (tr *trial) checkTiers() {
	tr.t.Helper()
	var hits, beyond uint64
	var tiered bool
	for _, p := range tr.live() {
		s := p.stats()
		if hits += s.Hits; s.Disk != nil {
			beyond, tiered = beyond+s.Disk.Hits, true
		}
		if s.Replicas != nil {
			beyond, tiered = beyond+s.Replicas.Hits, true
		}
	}
	if !tiered {
		return
	}
	if tr.t.Logf("%d hits, of which %d came from disk or an owner", hits, beyond); beyond < hits/20 {
		tr.t.Error("that is too few to show much")
	}
}

// The other faults run under these options with -options.
func TestTiersThroughAKill(t *testing.T) {
	eachDriver(t, databases, func(t *testing.T, driver string) {
		s := newSite(t, driver)
		s.options = []string{oneCopy, diskOnly, "cache_disk=" + t.TempDir()}
		tr := newTrial(t, s, driver, writer)
		ended := tr.awaitFlush(tr.bystanders(), tr.victim.kill)
		tr.probe(tr.first)
		tr.finish(ended)
	})
}

func TestNothingOnDiskOutlivesItsProcess(t *testing.T) {
	t.Parallel()
	s, folder := newSite(t, sqlite).createItems(), t.TempDir()
	list := func() []string {
		paths, _ := filepath.Glob(filepath.Join(folder, "*"))
		return paths
	}
	for _, name := range []string{"notes.txt", "sqlcache-mine.results"} {
		check(t, os.WriteFile(filepath.Join(folder, name), []byte("mine"), 0o600))
	}
	users := list()
	start := func(want string) *process {
		p := s.startWith(sqlite, diskOnly, "cache_disk="+folder)
		eventually(t, "a hit on disk", func() bool {
			p.expect(want, item(1))
			return p.stats().Disk.Hits > 0
		})
		return p
	}
	survivor := start("a")
	living := list()
	start("a").kill()
	dead := slices.DeleteFunc(list(), func(path string) bool { return slices.Contains(living, path) })

	s.exec("UPDATE t SET v = 'x' WHERE id = 1")
	next := start("x")
	if now := list(); len(dead) == 0 || slices.Contains(now, dead[0]) {
		t.Errorf("the dead process left %q, and now there are %q", dead, now)
	}
	survivor.expectHit("a", item(1)) // nothing has told it otherwise
	survivor.close()
	if next.close(); !slices.Equal(list(), users) {
		t.Errorf("the folder holds %q, want %q", list(), users)
	}
}

// A keyed is a table of many rows that are alike, so that each process owns some.
type keyed struct {
	*site
	value string
}

func (s *site) createKeyed() *keyed {
	s.exec("CREATE TABLE k (id int PRIMARY KEY, v text)")
	for id := range manyKeys {
		s.exec("INSERT INTO k VALUES ($1, '0')", id)
	}
	return &keyed{s, "0"}
}

func key(id int) statement { return stmt("SELECT v FROM k WHERE id = $1", id) }

func (k *keyed) readAll(processes ...*process) {
	k.tb.Helper()
	for _, p := range processes {
		for id := range manyKeys {
			p.expect(k.value, key(id))
		}
	}
}

func (k *keyed) writeAll(p *process) {
	k.tb.Helper()
	n, _ := strconv.Atoi(k.value)
	k.value = strconv.Itoa(n + 1)
	p.exec("UPDATE k SET v = $1", k.value)
}

// warm reads until the processes' reads are all hits, and some are an owner's.
func (k *keyed) warm(processes ...*process) {
	k.tb.Helper()
	for _, p := range processes {
		await(k.tb, now()+patience, func() error {
			k.readAll(p)
			before := p.stats()
			k.readAll(p)
			if after := p.stats(); after.Hits-before.Hits < manyKeys || after.Replicas.Hits == before.Replicas.Hits {
				return fmt.Errorf("%s is not warm: %s, %+v", p, describe(after), *after.Replicas)
			}
			return nil
		})
	}
}

func meetOwners(tb testing.TB, processes ...*process) {
	tb.Helper()
	for _, p := range processes {
		p.must(doSession) // connects
	}
	for _, p := range processes {
		eventually(tb, fmt.Sprint(p, " to know the owners"), func() bool {
			s := p.stats()
			return s.Cluster.Coherent && s.Replicas.Peers == len(processes)-1
		})
	}
}

// The defining rule of cache_replicas, and that a write is then seen as each scheme promises.
func TestOneProcessOwnsEachResult(t *testing.T) {
	t.Parallel()
	schemes := []string{"o2pl", "callback-all"}
	if *allDrivers {
		schemes = append(schemes, "callback-read", "server", "locking", "broadcast")
	}
	for _, scheme := range schemes {
		t.Run(scheme, func(t *testing.T) {
			eachDriver(t, databases, func(t *testing.T, driver string) {
				k := newSite(t, driver).createKeyed()
				k.options = []string{oneCopy, "cache_coherence=" + scheme}
				if scheme == "server" || scheme == "locking" {
					k.startServe()
				}
				all := []*process{k.start(driver), k.start(driver), k.start(driver)}
				meetOwners(t, all...)
				total := func() (sum sqlcache.Stats) {
					for _, p := range all {
						s := p.stats()
						sum.Misses, sum.Entries = sum.Misses+s.Misses, sum.Entries+s.Entries
					}
					return sum
				}
				for round, w := range all {
					before := total()
					k.readAll(all...)
					k.readAll(all...)
					// The first round also has each process's first look at the catalog, which may be slow.
					if s, most := total(), manyKeys*4/3; round > 0 && (int(s.Misses-before.Misses) > most || int(s.Entries) > most) {
						t.Errorf("%d keys took %d queries, and have %d copies", manyKeys, s.Misses-before.Misses, s.Entries)
					}
					k.warm(all...)
					k.writeAll(w)
				}
				k.readAll(all...)
			})
		})
	}
}

func deafToWrites(o *server.Options) {
	deny := &server.SubjectPermission{Deny: []string{"sqlcache.db.>"}}
	o.Users = []*server.User{{Username: natsUser, Password: natsPassword, Permissions: &server.Permissions{Publish: deny}}}
}

// Under these schemes an owner hears of a write late, or not at all.
func TestAProcessSeesItsOwnWritesThoughTheOwnerHasNotHeard(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		options     []string
		othersSeeIt bool
	}{
		{[]string{"cache_coherence=ttl", longTTL}, false},
		{[]string{"cache_coherence=poll", "cache_poll=1h"}, false},
		{[]string{"cache_coherence=validate"}, true},
	} {
		t.Run(c.options[0], func(t *testing.T) {
			t.Parallel()
			k := siteOn(t, nil, natstest.Start(t, deafToWrites)).createKeyed()
			_, err := install.RunSQLite(t.Context(), k.bare, install.Request{Feed: sqlcache.FeedTriggers})
			check(t, err)
			k.options = append([]string{oneCopy}, c.options...)
			w, owner := k.start(sqlite), k.start(sqlite)
			meetOwners(t, w, owner)
			for range 2 {
				k.warm(w)
				k.writeAll(w)
				if c.othersSeeIt {
					k.readAll(owner)
				}
				k.readAll(w)
			}
			if k.warm(w); c.othersSeeIt {
				k.value = "outside"
				k.exec("UPDATE k SET v = 'outside'")
				k.readAll(w, owner)
			}
		})
	}
}

// The owner here says that it may be asked, and never answers.
func TestASilentOwnerCostsOneWait(t *testing.T) {
	t.Parallel()
	k := newSite(t, sqlite).createKeyed()
	k.options = []string{oneCopy, "cache_coherence=ttl", longTTL}
	tap := k.connectNATS()
	hellos, err := tap.SubscribeSync("sqlcache.results.*")
	check(t, err)
	check(t, tap.Flush())
	silent := k.start(sqlite)
	silent.must(doSession)
	hello, err := hellos.NextMsg(patience)
	check(t, err)
	silent.kill()
	defer repeatUntilStopped(func() { _ = tap.PublishMsg(&nats.Msg{Subject: hello.Subject, Data: hello.Data}) })()

	p := k.start(sqlite)
	p.must(doSession)
	eventually(t, "the hello to be heard", func() bool { return p.stats().Replicas.Peers == 1 })
	k.readAll(p, p)
	if s := p.stats(); s.Replicas.Unanswered == 0 || s.Replicas.Unanswered > 3 || s.Hits != manyKeys {
		t.Errorf("%d hits; %+v", s.Hits, *s.Replicas)
	}
}

func repeatUntilStopped(step func()) (stop func()) {
	stopping, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for {
			select {
			case <-time.After(100 * time.Millisecond):
				step()
			case <-stopping:
				return
			}
		}
	}()
	return func() {
		close(stopping)
		<-stopped
	}
}

func TestOwnersFollowSchemaChangesByOtherPrograms(t *testing.T) {
	eachDriver(t, databases, func(t *testing.T, driver string) {
		s := newSite(t, driver)
		s.exec("CREATE TABLE a (id int PRIMARY KEY, v text); CREATE TABLE b (id int PRIMARY KEY, v text); CREATE VIEW k AS SELECT * FROM a")
		for id := range manyKeys {
			s.exec("INSERT INTO a VALUES ($1, 'a')", id)
		}
		s.exec("INSERT INTO b SELECT id, 'b' FROM a")
		s.options = []string{oneCopy}
		k, r, idle := &keyed{s, "a"}, s.start(driver), s.start(driver)
		meetOwners(t, r, idle)
		k.warm(r)

		s.exec("BEGIN; DROP VIEW k; CREATE VIEW k AS SELECT * FROM b; COMMIT")
		eventually(t, "the new view to show", func() bool {
			shown := 0
			for id := range manyKeys {
				shown += strings.Count(r.must(doQuery, key(id)).Rows, "b")
			}
			return shown == manyKeys
		})
		k.value = "b"
		k.readAll(r, r)
		k.value = "c"
		idle.exec("UPDATE b SET v = 'c'")
		k.readAll(r, idle)
		k.value = "d"
		r.exec("UPDATE b SET v = 'd'")
		k.readAll(idle, r)
	})
}
