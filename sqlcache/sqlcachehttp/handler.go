// Package sqlcachehttp serves a cache's admin endpoint on a program's own mux:
//
//	handler, err := sqlcachehttp.New(sqlcachehttp.Options{Token: token}, db)
//	mux.Handle("/debug/sqlcache/", handler)
//
// A GET there returns the stats as JSON, and the CLI takes the URL as its address.
package sqlcachehttp

import (
	"database/sql"
	"errors"
	"fmt"
	"net/http"

	"github.com/sqlcache-go/sqlcache/internal/admin"
	"github.com/sqlcache-go/sqlcache/internal/unwrap"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// Options say who may ask. By default that is only the program's own user, from
// its own host, which can be told only on Linux.
type Options struct {
	// Token lets in whoever sends "Authorization: Bearer" and it, and nobody else.
	Token string
	// Unguarded lets in everyone, for a handler that is behind the program's own checks.
	Unguarded bool
}

// New returns a handler for the caches of the given databases. Mount it on a
// pattern that ends in a slash.
func New(opts Options, dbs ...*sql.DB) (http.Handler, error) {
	if opts.Unguarded && opts.Token != "" {
		return nil, errors.New("sqlcachehttp: set Token or Unguarded, not both")
	}
	if err := admin.CheckToken(opts.Token); err != nil {
		return nil, fmt.Errorf("sqlcachehttp: %w", err)
	}
	handles := make([]admin.Guarded, len(dbs))
	for i, db := range dbs {
		if _, err := sqlcache.From(db); err != nil {
			return nil, err
		}
		h, ok := db.Driver().(admin.Handle)
		if !ok {
			h, _ = unwrap.Find[admin.Handle](db) // as From has
		}
		handles[i] = admin.Guarded{Answer: h.CacheAnswer, Open: opts.Unguarded, Token: opts.Token}
	}
	return admin.Handler(func() []admin.Guarded { return handles }), nil
}
