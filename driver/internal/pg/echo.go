package pg

import (
	"context"
	"hash/crc32"
	"strconv"

	"github.com/sqlcache-go/sqlcache/internal/option"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// A feed reports our own writes too. So that it undoes no propagation, a write
// learns its transaction's number: from RETURNING if it commits by itself, and
// otherwise by asking just before COMMIT.

func (s *session) hearsEchoes() bool {
	return !s.standby && option.FollowsChanges(s.dialect.store.Options())
}

// transactionID returns the empty string if it is not needed, or there is none.
func (s *session) transactionID(ctx context.Context, commit control) (xid string, err error) {
	if !s.hearsEchoes() || !s.tx.open || s.tx.pending.Empty() || commit.deferred {
		return "", nil
	}
	const query = `SELECT pg_catalog.json_build_array(pg_catalog.txid_current_if_assigned()::pg_catalog.text)::pg_catalog.text`
	if err = s.dialect.askJSON(ctx, s.conn, &[]*string{&xid}, query); err != nil {
		s.Failed(err)
	}
	return xid, err
}

func (r *run) markFence() {
	if r.capture != nil && !r.session.tx.unsure {
		r.xid = r.capture.xid
	}
	if r.xid == "" {
		return
	}
	if xid, err := strconv.ParseUint(r.xid, 10, 64); err == nil {
		r.fence.Mark(r.session.monitor.mark(uint32(xid)))
	}
}

// mark holds the server, whose clones give out the same numbers.
func (m *monitor) mark(xid uint32) store.Mark {
	n := uint64(crc32.ChecksumIEEE([]byte(m.serverID)))<<32 | uint64(xid)
	return store.Mark{First: n, Last: n}
}
