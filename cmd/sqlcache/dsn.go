package main

import (
	"regexp"
	"strings"

	"github.com/sqlcache-go/sqlcache/internal/option"
)

var drivers = map[option.Form]string{option.Postgres: "sqlcache-postgres", option.MySQL: "sqlcache-mysql", option.SQLite: "sqlcache-sqlite"}

var (
	postgresDSN = regexp.MustCompile(`^postgres(ql)?://|^\s*\w+\s*=`)
	// A bare /shop is left to SQLite.
	mysqlDSN = regexp.MustCompile(`(?s)^(.*@)?(tcp[46]?|unix)\(.*\)/|^[^/]*@(tcp[46]?|unix)?/`)
	anyURL   = regexp.MustCompile(`^[\w+.-]+://`)
)

func formOf(dsn string) (option.Form, error) {
	const forms = "postgres://user:password@host/dbname, user:password@tcp(host)/dbname, or the path of an SQLite file"
	switch {
	case strings.TrimSpace(dsn) == "":
		return 0, usagef("no database: give --dsn %s", forms)
	case postgresDSN.MatchString(dsn):
		return option.Postgres, nil
	case mysqlDSN.MatchString(dsn) && !anyURL.MatchString(dsn):
		return option.MySQL, nil
	case anyURL.MatchString(dsn) && !strings.HasPrefix(dsn, "file:"):
		return 0, usagef("--dsn is a URL of another kind: give %s", forms)
	default:
		return option.SQLite, nil
	}
}

// looksLikeAddress is true of what no table is likely to be called.
var looksLikeAddress = regexp.MustCompile(`^[^"]*(/|:|\.sock$)`).MatchString
