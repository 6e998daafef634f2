package driver

import (
	"context"
	"database/sql/driver"
	"io"
	"sync"
)

var _ io.Closer = (*connector)(nil)

// A connector is the claim of one *sql.DB on a handle.
type connector struct {
	*handle
	closed sync.Once
}

func (c *connector) Connect(ctx context.Context) (driver.Conn, error) { return c.connect(ctx) }

// Driver returns the handle, which is how sqlcache.From finds it.
func (c *connector) Driver() driver.Driver { return c.handle }

func (c *connector) Close() (err error) {
	c.closed.Do(func() {
		err = c.behind.Close() // now, though connections in use may keep the handle open
		c.release()
		if closer, ok := c.inner.(io.Closer); ok {
			if innerErr := closer.Close(); innerErr != nil {
				err = innerErr
			}
		}
	})
	return err
}

type failingConnector struct {
	err    error
	driver driver.Driver
}

func (c failingConnector) Connect(context.Context) (driver.Conn, error) { return nil, c.err }

func (c failingConnector) Driver() driver.Driver { return c.driver }
