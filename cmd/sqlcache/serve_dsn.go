package main

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"net/url"
	"strings"

	"github.com/sqlcache-go/sqlcache/internal/hint"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// A feedHandle is how to open the handle with which serve follows a feed.
type feedHandle struct {
	form option.Form
	dsn  string
}

// adoptDSN fills in from a DSN what the flags leave out. It returns nil if the DSN has no feed.
func adoptDSN(dsn string, flags *sqlcache.NATS) (*feedHandle, error) {
	form, err := formOf(dsn)
	switch {
	case err != nil:
		return nil, usagef("--dsn is neither PostgreSQL's nor SQLite's: give the programs' own, such as postgres://app@db/shop?cache_feed=logical, or leave it out")
	case form == option.MySQL:
		return nil, usagef("serve does not read a MySQL feed, which one of the programs does: leave --dsn out, and give --nats")
	}
	h := &feedHandle{form, dsn}
	inner, options, err := option.Split(h.dsn, h.form)
	if (err != nil || options.NATS.URL == "") && flags.URL != "" {
		h.addDefaults(flags)
		inner, options, err = option.Split(h.dsn, h.form)
	}
	if err != nil {
		return nil, usagef(`--dsn has a bad option: %s: run "sqlcache serve --help" for an example`, strings.TrimPrefix(err.Error(), "sqlcache: "))
	}

	own := &options.NATS
	flags.URL, flags.CA = cmp.Or(flags.URL, own.URL), cmp.Or(flags.CA, own.CA)
	if flags.Credentials == "" && flags.NKey == "" {
		flags.Credentials, flags.NKey = own.Credentials, own.NKey
	}
	flags.Cert, flags.Key = cmp.Or(flags.Cert, own.Cert), cmp.Or(flags.Key, own.Key)
	if !option.HasFeed(&options) {
		return nil, nil
	}
	if h.form == option.Postgres {
		if _, err := postgresConnector(inner); err != nil {
			return nil, err
		}
	}
	return h, nil
}

// addDefaults puts the options first, so that those in the DSN override them.
func (h *feedHandle) addDefaults(n *sqlcache.NATS) {
	quote := strings.NewReplacer(`\`, `\\`, `'`, `\'`)
	for suffix, value := range map[string]string{"": n.URL, "_creds": n.Credentials, "_nkey": n.NKey, "_ca": n.CA, "_cert": n.Cert, "_key": n.Key} {
		switch base, query, _ := strings.Cut(h.dsn, "?"); {
		case value == "":
		case h.form == option.Postgres && !anyURL.MatchString(h.dsn):
			h.dsn = "cache_nats" + suffix + "='" + quote.Replace(value) + "' " + h.dsn
		default:
			h.dsn = strings.TrimSuffix(base+"?cache_nats"+suffix+"="+url.QueryEscape(value)+"&"+query, "&")
		}
	}
}

// open returns a handle that has connected.
func (h *feedHandle) open(ctx context.Context) (*sql.DB, error) {
	db, err := sql.Open(drivers[h.form], h.dsn)
	if err != nil {
		return nil, err
	}
	if err = connect(hint.NewContext(ctx, hint.Hints{Listens: true}), db); err == nil {
		return db, nil
	}
	db.Close()
	switch {
	case strings.HasPrefix(err.Error(), "sqlcache: "): // it says what to do
		return nil, err
	case h.form == option.Postgres:
		return nil, explainConnect(err)
	default:
		return nil, errors.New("cannot open the SQLite database (" + err.Error() + "): check the file in --dsn")
	}
}
