package behindtest

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

// Each of three goroutines in the child adds 1 to a counter of its own, sets m to
// what that should make it, and says so once it is acknowledged. So after a replay n
// must equal m, and be the last that was said, or the one that was under way.
func TestKillsLoseAndDoubleNothing(t *testing.T) {
	each(t, allDrivers, func(t *testing.T, s *site) {
		random := rand.New(rand.NewPCG(*seed, 0))
		var counts [3]int
		var replayed, torn, interrupted uint64
		for round := range *kills {
			c := s.start(s.journalled("cache_write_behind=" + strconv.Itoa(1+random.IntN(20)) + "ms"))
			fmt.Fprintln(c.in, "count", counts[0], counts[1], counts[2])
			for said, most := 0, 1+random.IntN(60); c.lines.Scan(); {
				var id, n int
				if _, err := fmt.Sscan(c.lines.Text(), &id, &n); err != nil {
					t.Fatalf("round %d: %s", round, c.lines.Text())
				}
				if counts[id-1], said = n, said+1; said == most {
					time.Sleep(time.Duration(random.IntN(5000)) * time.Microsecond)
					s.check(c.cmd.Process.Kill())
				}
			}
			c.kill()
			if round%2 == 0 {
				s.tear(random)
				torn++
			}
			if round%5 == 1 { // the replay is killed too
				c = s.start(s.journalled())
				c.ask("stats")
				time.Sleep(time.Duration(random.IntN(60)) * time.Millisecond)
				c.kill()
				interrupted++
			}

			db := s.open(never)
			for i, said := range counts {
				n, _ := strconv.Atoi(s.text(db, readN, i+1))
				if m := s.text(s.bare, "SELECT coalesce(m, 0) FROM counter WHERE id = $1", i+1); n != said && n != said+1 || m != strconv.Itoa(n) {
					t.Fatalf("round %d of seed %d: counter %d is %d, its last write made it %s, and %d were acknowledged", round, *seed, i+1, n, m, said)
				}
				counts[i] = n
			}
			replayed += s.stats(db).Replayed
			s.check(db.Close())
		}
		t.Logf("%d kills, %d torn tails, %d more kills around a replay: %d writes, of which %d were replayed by the test", *kills, torn, interrupted, counts[0]+counts[1]+counts[2], replayed)
		if len(s.refusals()) > 0 || len(s.journals()) > 0 {
			t.Errorf("left over: %v %v", s.refusals(), s.journals())
		}
	})
}

// tear ends each journal as a power cut might, with a part of a write that was never acknowledged.
func (s *site) tear(random *rand.Rand) {
	for _, path := range s.journals() {
		data, err := os.ReadFile(path)
		s.check(err)
		lines := bytes.Split(bytes.TrimSpace(data), []byte("\n"))
		last := bytes.Replace(lines[len(lines)-1], []byte(`"seq":`), []byte(`"seq":9`), 1)
		tail := slices.Concat(last[:1+random.IntN(len(last)-1)], make([]byte, 512*random.IntN(2)))
		s.check(os.WriteFile(path, append(data, tail...), 0o600))
	}
}

func (s *site) copyJournals() (restore func()) {
	saved := map[string][]byte{}
	for _, path := range s.journals() {
		data, err := os.ReadFile(path)
		s.check(err)
		saved[path] = data
	}
	return func() {
		for path, data := range saved {
			s.check(os.WriteFile(path, data, 0o600))
		}
	}
}

const addOne = "UPDATE counter SET n = n + 1 WHERE id = 1"

func TestADeadJournalIsReplayedOnceAndOnlyWhereItBelongs(t *testing.T) {
	each(t, dialects, func(t *testing.T, s *site) {
		s.crash(addOne, addOne)
		restore := s.copyJournals()
		if info, err := os.Stat(s.journals()[0]); err != nil || info.Mode().Perm() != 0o600 {
			t.Errorf("the journal's mode is %v (%v)", info.Mode(), err)
		}

		elsewhere := newSite(t, s.driver)
		elsewhere.install()
		elsewhere.journal = s.journal
		stranger := elsewhere.open()
		if elsewhere.want(stranger, 0, readN, 1); elsewhere.stats(stranger).StrandedJournals != 1 {
			t.Errorf("%+v", elsewhere.stats(stranger))
		}

		readOnly := map[string]string{"pgx": "default_transaction_read_only=on", "sqlite": "mode=ro", "mysql": "tx_read_only=1"}
		reader := s.open(readOnly[s.driver])
		if s.want(reader, 0, readN, 1); s.stats(reader).StrandedJournals != 1 {
			t.Errorf("%+v", s.stats(reader))
		}

		// Three handles race for it, and none reads before it is replayed.
		got := make(chan string, 3)
		for range cap(got) {
			db := s.open(never)
			go func() {
				var n string
				err := db.QueryRow(spell(s.driver, readN), 1).Scan(&n)
				got <- fmt.Sprint(n, " ", err, " ", db.Close())
			}()
		}
		for range cap(got) {
			if n := <-got; n != "2 <nil> <nil>" {
				t.Errorf("read %s", n)
			}
		}

		// From a backup, it has no marker any more.
		restore()
		s.want(s.open(), 2, readN, 1)
		s.eventually("a report", func() bool { return len(s.refusals()) == 2 })
		if kept := s.refusals()[0]; !strings.Contains(kept.Error, "cannot be told") {
			t.Errorf("%+v", kept)
		}
	})
}

func TestALiveHandleReplaysWhatItsNeighbourLeaves(t *testing.T) {
	each(t, []string{"sqlite"}, func(_ *testing.T, s *site) {
		db := s.open(never)
		s.hit(db, 0, readN, 1)
		s.crash(addOne)
		s.eventually("a replay", func() bool { return s.text(db, readN, 1) == "1" })
	})
}

func TestADamagedLineCostsOnlyItself(t *testing.T) {
	each(t, []string{"sqlite"}, func(t *testing.T, s *site) {
		s.crash(addOne, "UPDATE counter SET n = n + 20 WHERE id = 1", "UPDATE counter SET n = n + 300 WHERE id = 1")
		data, err := os.ReadFile(s.journals()[0])
		s.check(err)
		s.check(os.WriteFile(s.journals()[0], bytes.Replace(data, []byte("+ 20"), []byte("+ 90"), 1), 0o600))
		s.want(s.open(), 301, readN, 1)
		if copies, _ := filepath.Glob(filepath.Join(s.journal, "*.damaged")); len(copies) != 1 {
			t.Errorf("copies: %v", copies)
		}
	})
}

func TestAJournalFollowsAFileThatMovesAndNotOneThatIsCopied(t *testing.T) {
	each(t, []string{"sqlite"}, func(_ *testing.T, s *site) {
		s.crash(addOne)
		original, options, _ := strings.Cut(strings.TrimPrefix(s.dsn, "file:"), "?")
		s.exec(s.bare, "VACUUM INTO $1", original+"2")
		s.check(s.bare.Close())
		s.dsn = "file:" + original + "2?" + options
		db := s.open()
		s.want(db, 0, readN, 1)
		s.check(db.Close())
		s.check(os.Remove(original))
		s.want(s.open(), 1, readN, 1)
	})
}

func TestAReplayReadsValuesAsTheirWriterDid(t *testing.T) {
	each(t, []string{"postgres", "mysql"}, func(_ *testing.T, s *site) {
		usual := s.dsn
		if s.postgres != nil {
			s.dsn += "&timezone=Asia/Tokyo"
		} else {
			s.dsn += "&time_zone=%27%2B09%3A00%27"
			s.exec(s.bare, "ALTER TABLE counter MODIFY seen datetime")
		}
		s.crash("UPDATE counter SET seen = CURRENT_TIMESTAMP WHERE id = 1")
		s.dsn = usual
		db := s.open(never)
		s.want(db, 1, "SELECT count(*) FROM counter WHERE seen > CURRENT_TIMESTAMP + INTERVAL '8' HOUR")
		s.postpone(db, mark+"UPDATE counter SET seen = CURRENT_TIMESTAMP WHERE id = 1")
		s.want(db, 0, "SELECT count(*) FROM counter WHERE seen > CURRENT_TIMESTAMP + INTERVAL '8' HOUR")
	})
}

// Every later release must be able to replay testdata's journal.
func TestAJournalOfFormat1(t *testing.T) {
	each(t, []string{"sqlite"}, func(_ *testing.T, s *site) {
		const id = "00112233445566778899aabbccddeeff"
		golden, err := os.Open("../../driver/internal/journal/testdata/" + id + ".journal")
		s.check(err)
		defer golden.Close()
		data, err := io.ReadAll(golden)
		s.check(err)
		s.check(os.Mkdir(s.journal, 0o700))
		s.check(os.WriteFile(filepath.Join(s.journal, id+".journal"), data, 0o600))
		// The first is applied, the second held, and the third refused.
		s.exec(s.bare, "INSERT INTO sqlcache_journals (id, mark) VALUES ($1, '1;3;2;3')", id)
		s.want(s.open(), "18 1 0.5 it's é\n", "SELECT n || ' ' || m || ' ' || f || ' ' || note FROM counter WHERE id = 1")
		s.want(s.bare, "00FF", "SELECT hex(note) FROM counter WHERE seen IS NOT NULL AND m IS NULL")
		if kept := s.refusals(); len(kept) != 1 || kept[0].Args[0] != "int:4" {
			s.Errorf("%+v", kept)
		}
	})
}
