package driver

import (
	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/option"
)

// adopt wraps a session in the schemes that the handle has chosen. Each is a
// Session around another, so that a scheme which is not chosen costs nothing.
func (c *conn) adopt(session dialect.Session) dialect.Session {
	if _, peers := session.Peers(); peers.TakesLocks() {
		c.locks = &lockingSession{Session: session, locker: peers.Locker()}
		session = c.locks
	}
	if option.CallsBack(c.options) {
		session = &callingSession{Session: session}
	}
	return session
}
