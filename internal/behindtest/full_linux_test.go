package behindtest

import (
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// A limit on the size of the child's files stands for a full disk.
func TestAFullDiskLosesAndDoublesNothing(t *testing.T) {
	each(t, []string{"pgx"}, func(t *testing.T, s *site) {
		c := s.start(s.journalled(never))
		c.ask("exec " + mark + addOne)
		info, err := os.Stat(s.journals()[0])
		s.check(err)
		limit := func(bytes uint64) {
			s.check(unix.Prlimit(c.cmd.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: bytes, Max: unix.RLIM_INFINITY}, nil))
		}
		limit(uint64(info.Size()) + 20) // so that the next is torn
		c.ask("exec " + mark + addOne)
		s.want(s.bare, 2, readN, 1)

		limit(10)
		for range 5 {
			c.ask("exec " + mark + addOne)
		}
		s.want(s.bare, 7, readN, 1)
		if got := c.stats().WriteBehind; got.WrittenThrough["journal-failed"] == 0 || !strings.Contains(got.Problem, "too large") {
			t.Errorf("%+v", got)
		}

		limit(unix.RLIM_INFINITY)
		s.eventually("the journal's repair", func() bool { return c.stats().WriteBehind.Problem == "" })
		c.ask("exec " + mark + addOne)
		s.want(s.bare, 7, readN, 1)
		c.kill()
		s.want(s.open(), 8, readN, 1)
	})
}
