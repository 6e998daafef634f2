// Package driver puts a cache in front of another database/sql driver. It is
// the common part of the packages below it, one for each database; programs
// import one of those.
package driver

import (
	"context"
	"database/sql/driver"
	"sync"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

var _ driver.DriverContext = (*cachingDriver)(nil)

type cachingDriver struct {
	kind *dialect.Kind

	mu     sync.Mutex         // guards opened
	opened map[string]*handle // by DSN, for Open
}

// New returns the driver to register for one kind of database.
func New(kind *dialect.Kind) driver.Driver {
	return &cachingDriver{kind: kind, opened: map[string]*handle{}}
}

// Wrap returns a connector that caches the reads of inner. Closing it closes
// inner too, if that has a Close method.
func Wrap(kind *dialect.Kind, inner driver.Connector, opts sqlcache.Options) (driver.Connector, error) {
	opts, err := option.Complete(opts)
	if err != nil {
		return nil, err
	}
	d := &cachingDriver{kind: kind, opened: map[string]*handle{}}
	h, err := newHandle(d, inner, nil, opts)
	if err != nil {
		return nil, err
	}
	return &connector{handle: h}, nil
}

func (d *cachingDriver) OpenConnector(dsn string) (driver.Connector, error) {
	h, err := d.openHandle(dsn)
	if err != nil {
		return nil, err
	}
	return &connector{handle: h}, nil
}

func (d *cachingDriver) openHandle(dsn string) (*handle, error) {
	dsn, opts, err := option.Split(dsn, d.kind.Form)
	if err != nil {
		return nil, err
	}
	inner, err := d.kind.Connector(dsn)
	if err != nil && d.kind.RejectsDSN {
		return nil, err
	} else if err != nil {
		// The other bare drivers report a bad DSN when they connect, not from sql.Open.
		inner = failingConnector{err, d}
	}
	return newHandle(d, inner, &dsn, opts)
}

// Open serves wrappers that know nothing of connectors. Connections with one
// DSN share a cache, for as long as any of them is open.
func (d *cachingDriver) Open(dsn string) (driver.Conn, error) {
	h, err := d.shareHandle(dsn)
	if err != nil {
		return nil, err
	}
	defer h.release()
	return h.connect(context.Background())
}

func (d *cachingDriver) shareHandle(dsn string) (*handle, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if h := d.opened[dsn]; h != nil && h.retain() {
		return h, nil
	}
	h, err := d.openHandle(dsn)
	if err != nil {
		return nil, err
	}
	d.opened[dsn] = h
	h.onClose = func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		if d.opened[dsn] == h {
			delete(d.opened, dsn)
		}
	}
	return h, nil
}
