// Package install writes the SQL that sets a feed up in a database, and that
// takes it out again. docs/feeds.md describes what is installed.
package install

import (
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// Version is the format of the installed objects. It is stored with them.
const Version = 1

// A Request says what to install.
type Request struct {
	// Feed is FeedTriggers or FeedLogical. With Markers, it may be empty.
	Feed sqlcache.Feed
	// Markers asks for those of write-behind.
	Markers bool
	// Grant lists the roles that are to read the feed.
	Grant []string
	// Exclude lists tables to leave uncovered, as cache_exclude names them. Nil
	// keeps the list of the last install.
	Exclude []string
	// Only, if not nil, names the PostgreSQL tables to cover. Unlike Exclude it is
	// not stored, so a later install is not bound by it.
	Only []string
}

func (r Request) onlyMarks() bool { return r.Markers && r.Feed == "" }
