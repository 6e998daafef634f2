package pg

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgconn"
)

// replicationSettings have values come as feedEncoding says, and have the server
// drop the slot of a process that has stopped answering.
var replicationSettings = map[string]string{
	"replication": "database", "application_name": "sqlcache feed", "wal_sender_timeout": "15s",
	"client_encoding": "UTF8", "DateStyle": "ISO", "extra_float_digits": "3", "bytea_output": "hex",
	"statement_timeout": "0", "lock_timeout": "0",
}

// replicate opens a replication connection to srv. Neither inner driver can.
func (d *Dialect) replicate(ctx context.Context, srv server) (*pgconn.PgConn, error) {
	dsn := d.store.Options().FeedDSN
	if dsn == "" && d.dsn == nil {
		return nil, problem("cache_feed=logical opens a connection of its own: set Options.FeedDSN")
	} else if dsn == "" {
		dsn = *d.dsn
	}
	config, err := pgconn.ParseConfig(dsn)
	if err != nil {
		return nil, problem("the DSN cannot be used for cache_feed=logical: give cache_feed_dsn one in libpq's form")
	}
	config.RuntimeParams = replicationSettings // the DSN's others may be the inner driver's own
	if d.client.RequiresTLS && config.TLSConfig != nil && !strings.Contains(dsn, "sslmode") && os.Getenv("PGSSLMODE") == "" {
		config.Fallbacks = slices.DeleteFunc(config.Fallbacks, func(f *pgconn.FallbackConfig) bool { return f.TLSConfig == nil })
	}
	config.ValidateConnect = func(ctx context.Context, conn *pgconn.PgConn) error {
		results, err := conn.Exec(ctx, serverSQL("NULL")).ReadAll()
		var found server
		if err == nil && len(results) == 1 && len(results[0].Rows) == 1 {
			err = json.Unmarshal(results[0].Rows[0][0], &found)
		}
		if found.System = srv.System; err == nil && found.id() != srv.id() {
			return problem("the feed's connection leads to another database or server than the handle's: check cache_feed_dsn")
		}
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	return pgconn.ConnectConfig(ctx, config)
}

func hangUp(conn *pgconn.PgConn) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = conn.Close(ctx) // it has written nothing
	select {
	case <-conn.CleanupDone():
	case <-ctx.Done():
	}
}

// startSlot streams from a slot that the server drops when the connection ends.
// Making it waits for the transactions that are writing to end.
func startSlot(ctx context.Context, conn *pgconn.PgConn) (pglogrepl.LSN, error) {
	name := "sqlcache_" + strings.ToLower(rand.Text())
	slot, err := pglogrepl.CreateReplicationSlot(ctx, conn, name, "pgoutput",
		pglogrepl.CreateReplicationSlotOptions{Temporary: true, SnapshotAction: "NOEXPORT_SNAPSHOT"})
	if err != nil {
		return 0, err
	}
	start, err := pglogrepl.ParseLSN(slot.ConsistentPoint)
	if err != nil {
		return 0, err
	}
	args := []string{"proto_version '1'", "publication_names 'sqlcache'"}
	if conn.ParameterStatus("server_version") >= "14" {
		args = append(args, "messages 'true'")
	}
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	return start, pglogrepl.StartReplication(ctx, conn, name, start, pglogrepl.StartReplicationOptions{PluginArgs: args})
}
