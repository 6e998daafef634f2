package behindtest

import (
	"bufio"
	"database/sql"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"strings"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

const childDriver, childDSN = "BEHINDTEST_DRIVER", "BEHINDTEST_DSN"

// runChild obeys lines from its parent, and answers each with one.
func runChild(driver, dsn string) {
	must := func(err error) {
		if err != nil {
			fmt.Println("error:", strings.ReplaceAll(err.Error(), "\n", " "))
			os.Exit(1)
		}
	}
	db, err := sql.Open("sqlcache-"+driver, dsn)
	must(err)
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		switch verb, rest, _ := strings.Cut(lines.Text(), " "); verb {
		case "exec":
			_, err := db.Exec(rest)
			must(err)
			fmt.Println("ok")
		case "read":
			var value string
			must(db.QueryRow(rest).Scan(&value))
			fmt.Println(value)
		case "stats":
			cache, err := sqlcache.From(db)
			must(err)
			must(json.NewEncoder(os.Stdout).Encode(cache.Stats()))
		case "count": // from the given number, for each counter, until it is killed
			for i, from := range strings.Fields(rest) {
				go func() {
					for n, _ := strconv.Atoi(from); ; n++ {
						_, err := db.Exec(spell(driver, mark+"UPDATE counter SET n = n + 1, m = $1 WHERE id = $2"), n+1, i+1)
						must(err)
						fmt.Println(i+1, n+1)
					}
				}()
			}
		}
	}
	must(db.Close())
}

// A child is another process with a handle on the site.
type child struct {
	site  *site
	cmd   *exec.Cmd
	in    io.WriteCloser
	lines *bufio.Scanner
}

func (s *site) start(dsn string) *child {
	s.Helper()
	c := &child{site: s, cmd: exec.Command(os.Args[0])}
	c.cmd.Env = append(os.Environ(), childDriver+"="+s.driver, childDSN+"="+dsn, "GORACE=halt_on_error=1 atexit_sleep_ms=0")
	out, err := c.cmd.StdoutPipe()
	s.check(err)
	c.in, err = c.cmd.StdinPipe()
	s.check(err)
	s.check(c.cmd.Start())
	c.lines = bufio.NewScanner(out)
	s.Cleanup(c.kill)
	return c
}

func (c *child) kill() {
	_ = c.cmd.Process.Kill()
	_ = c.cmd.Wait()
}

func (c *child) ask(line string) string {
	c.site.Helper()
	if _, err := fmt.Fprintln(c.in, line); err != nil || !c.lines.Scan() || strings.HasPrefix(c.lines.Text(), "error:") {
		c.site.Fatalf("%s: %v %s", line, err, c.lines.Text())
	}
	return c.lines.Text()
}

func (c *child) stats() (stats sqlcache.Stats) {
	c.site.Helper()
	c.site.check(json.Unmarshal([]byte(c.ask("stats")), &stats))
	return stats
}

// crash leaves a journal with the given marked statements in it, none of them flushed.
func (s *site) crash(statements ...string) {
	s.Helper()
	c := s.start(s.journalled(never))
	for _, statement := range statements {
		c.ask("exec " + mark + statement)
	}
	if stats := c.stats().WriteBehind; stats.Waiting != int64(len(statements)) {
		s.Fatalf("not all are waiting: %+v", stats)
	}
	c.kill()
}
