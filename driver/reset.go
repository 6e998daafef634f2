package driver

import (
	"context"
	"database/sql/driver"
)

// The pool has a connection reset each time that it hands it out. pgx then pings,
// if a second has passed, and MySQL's driver reads the socket. A hit has no use for
// either, so the reset is put off until the connection is needed.

// exported offers SessionResetter and Validator only if the inner connection
// does, since their mere presence changes what the pool does.
func (c *conn) exported() driver.Conn {
	switch {
	case c.resetter != nil && c.validator != nil:
		return resettingValidatingConn{resettingConn{c}}
	case c.resetter != nil:
		return resettingConn{c}
	case c.validator != nil:
		return validatingConn{c}
	default:
		return c
	}
}

type (
	resettingConn           struct{ *conn }
	validatingConn          struct{ *conn }
	resettingValidatingConn struct{ resettingConn }
)

func (c validatingConn) IsValid() bool          { return c.validator.IsValid() }
func (c resettingValidatingConn) IsValid() bool { return c.validator.IsValid() }

func (c resettingConn) ResetSession(ctx context.Context) error {
	if c.dozing = c.mayDoze != nil && c.mayDoze(); c.dozing {
		return nil
	}
	err := c.resetter.ResetSession(ctx)
	c.session.Reset()
	return err
}

// wake comes before anything is sent. It connects anew if the reset fails: the pool would
// have tried another connection, and once it has given this one to a sql.Conn it no longer can.
func (c *conn) wake(ctx context.Context) error {
	if !c.dozing || ctx.Err() != nil { // the inner driver will then send nothing
		return nil
	}
	err := c.resetter.ResetSession(ctx)
	if c.dozing = false; err == nil {
		return nil
	}
	dead, session := c.inner, c.session
	if c.statements > 0 || c.dial(ctx) != nil {
		return c.failed(err)
	}
	_ = dead.Close() // it has nothing to lose
	session.Close()
	return nil
}
