//go:build unix

package clustertest

import (
	"errors"
	"maps"
	"slices"
	"testing"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/internal/option"
)

func (s *site) underLocking(manager string) *site {
	s.options, s.locking = []string{"cache_coherence=locking"}, coherence.Locking(manager)
	return s
}

// TestLockingFaults takes the managers in turn. With -all-server-faults, each
// fault meets two of them, one on each database.
func TestLockingFaults(t *testing.T) {
	t.Parallel()
	for i, name := range slices.Sorted(maps.Keys(serverFaults)) {
		for j, driver := range databases {
			if !*allServerFaults && (name != "ServeKilled" || driver != sqlite) {
				continue
			}
			manager := option.Lockings[(i+2*j)%len(option.Lockings)]
			t.Run(name+"/"+driver+"/"+manager, func(t *testing.T) {
				t.Parallel()
				s := newSite(t, driver).underLocking(manager)
				serve := s.startServe()
				tr := newTrial(t, s, driver, serverFaults[name].victim)
				serverFaults[name].strike(tr, serve)
				tr.finish(now())
			})
		}
	}
}

func TestADeadHoldersLocksAreFreed(t *testing.T) {
	t.Parallel()
	for name, strike := range map[string]func(*process){
		"killed":  (*process).kill,
		"paused":  (*process).pause,
		"cut off": func(p *process) { p.toNATS.Pause() },
	} {
		for _, driver := range databases {
			if !*allServerFaults && (name != "killed" || driver != libpq) {
				continue
			}
			t.Run(name+"/"+driver, func(t *testing.T) {
				t.Parallel()
				s := newSite(t, driver).createItems().underLocking("")
				s.startServe()
				holder, r := s.startBehind(s.proxyToNATS(), driver), s.start(driver)
				meet(t, holder, r)
				r.warm("a", item(1))
				r.warm("b", item(2))
				holder.settle()
				holder.must(doSession, stmt("BEGIN"), stmt("UPDATE t SET v = 'x' WHERE id = 1"))
				granted := func() bool {
					before := r.stats().Locks.Reads
					r.expect("a", item(1))
					return r.stats().Locks.Reads > before
				}
				// The first waits for longer than a lease, so the second shows that a live holder's is renewed.
				if first, second := granted(), granted(); first || second {
					t.Fatal("a row was read under another process's lock")
				}
				r.expectHit("b", item(2))

				strike(holder)
				await(t, now()+longestWrite, func() error {
					if !granted() {
						return errors.New("the lock is still held")
					}
					return nil
				})
				holder.kill()
				r.exec("UPDATE t SET v = 'y' WHERE id = 1")
				if r.warm("y", item(1)); r.stats().Locks.Writes != 1 {
					t.Errorf("the write got no lock: %+v", r.stats().Locks)
				}
			})
		}
	}
}
