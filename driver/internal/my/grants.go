package my

import (
	"context"
	"crypto/sha256"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/install"
)

// grants are what SHOW GRANTS says of a connection's login and roles. The text
// is not kept, since it may hold a password's hash.
type grants struct {
	digest string
	wide   []grant // on whole databases
	// columns is set if some are on columns, so that others of a table may be hidden.
	columns bool
	// revokes is set if some databases are excepted from a grant on the server.
	revokes bool
}

type grant struct {
	databases       *regexp.Regexp // nil for the whole server
	writes, trigger bool
}

func digest(rows [][]string) string {
	lines := make([]string, len(rows))
	for i, row := range rows {
		lines[i] = strings.Join(row, "\x00")
	}
	slices.Sort(lines)
	return fmt.Sprintf("%x", sha256.Sum256([]byte(strings.Join(lines, "\x01"))))
}

func askGrants(ctx context.Context, c dialect.Conn) (g grants, err error) {
	rows, err := dialect.Ask(ctx, c, "SHOW GRANTS")
	if err != nil {
		return g, err
	}
	g.digest = digest(rows)
	for _, row := range rows {
		t := lex(row[0], lexMode{})
		on := slices.IndexFunc(t.list, func(tok token) bool { return tok.key == "on" })
		if g.revokes = g.revokes || t.is(0, "revoke"); on < 0 || !t.is(0, "grant") {
			continue
		}
		privileges := t.part(0, on)
		g.columns = g.columns || privileges.has("(") && !install.IsMySQLFeedObject(t.at(on+3).text)
		if t.is(on+2, ".") && t.is(on+3, "*") {
			wide := grant{writes: privileges.has("all", "insert", "update"), trigger: privileges.has("all", "trigger")}
			if !t.is(on+1, "*") {
				wide.databases = likePattern(t.list[on+1].text)
			}
			g.wide = append(g.wide, wide)
		}
	}
	return g, nil
}

var likeElement = regexp.MustCompile(`(?s)\\.|.`)

func likePattern(pattern string) *regexp.Regexp {
	return regexp.MustCompile("(?s)^" + likeElement.ReplaceAllStringFunc(strings.ToValidUTF8(pattern, "_"), func(element string) string {
		switch element {
		case "%":
			return ".*"
		case "_":
			return "."
		default:
			return regexp.QuoteMeta(strings.TrimPrefix(element, `\`))
		}
	}) + "$")
}

// reveal reports whether information_schema shows all of a database's tables,
// foreign keys and triggers. Of several patterns that match, the server uses one.
func (g *grants) reveal(database string, srv server) bool {
	// Others may show a trigger only to those who can change it.
	major, minor, patch := srv.release()
	showsTriggers := srv.maria() && major == 10 && minor == 11 && patch >= 19

	matched, all := false, true
	for _, w := range g.wide {
		enough := w.writes && (w.trigger || showsTriggers)
		if w.databases == nil && enough && !g.revokes {
			return true
		}
		if w.databases != nil && w.databases.MatchString(database) {
			matched, all = true, all && enough
		}
	}
	return matched && all
}
