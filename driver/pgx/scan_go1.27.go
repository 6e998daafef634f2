//go:build go1.27

package pgx

import (
	"database/sql"
	"database/sql/driver"
	"reflect"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
)

// From Go 1.27 on, pgx scans straight into slices, maps and structs. A cached
// row has only its driver.Values, so those are put back into PostgreSQL's form
// and handed to pgx.

func init() {
	kind.ExtendRows = func(conn driver.Conn, rows dialect.Rows) driver.Rows {
		if c, ok := conn.(*stdlib.Conn); ok {
			return &scanningRows{Rows: rows, types: c.Conn().TypeMap()}
		}
		return rows
	}
}

var _ driver.RowsColumnScanner = (*scanningRows)(nil)

type scanningRows struct {
	dialect.Rows
	types *pgtype.Map
	row   []driver.Value
}

func (r *scanningRows) NextRow() error {
	if r.row == nil {
		r.row = make([]driver.Value, len(r.Columns()))
	}
	return r.Next(r.row)
}

func (r *scanningRows) ScanColumn(ctx driver.ScanContext, i int, dest any) error {
	if !needsPgx(dest) {
		return sql.ConvertAssign(ctx, dest, r.row[i])
	}
	name := r.ColumnTypeDatabaseTypeName(i) // or its oid, if pgx has no name for it
	n, _ := strconv.ParseUint(name, 10, 32)
	oid := uint32(n)
	if t, ok := r.types.TypeForName(strings.ToLower(name)); ok {
		oid = t.OID
	}
	switch v := r.row[i].(type) {
	case nil:
		return r.types.Scan(oid, pgtype.TextFormatCode, nil, dest)
	case string:
		return r.types.Scan(oid, pgtype.TextFormatCode, []byte(v), dest)
	case []byte:
		if oid != pgtype.ByteaOID {
			return r.types.Scan(oid, pgtype.TextFormatCode, v, dest)
		}
	}
	src, err := r.types.Encode(oid, pgtype.BinaryFormatCode, r.row[i], []byte{})
	if err != nil {
		return err
	}
	return r.types.Scan(oid, pgtype.BinaryFormatCode, src, dest)
}

// needsPgx reports whether dest is beyond what database/sql converts to.
func needsPgx(dest any) bool {
	const mostPointers = 8
	if v := reflect.ValueOf(dest); v.Kind() != reflect.Pointer || v.IsNil() {
		return false // database/sql has the error for it
	}
	t := reflect.TypeOf(dest)
	for i := 0; t.Kind() == reflect.Pointer && i < mostPointers; i, t = i+1, t.Elem() {
		if t.Implements(reflect.TypeFor[sql.Scanner]()) {
			return false
		}
		if t.Implements(reflect.TypeFor[pgtype.ArraySetter]()) || t.Implements(reflect.TypeFor[pgtype.BytesScanner]()) {
			return true
		}
	}
	kind := t.Kind()
	return kind == reflect.Array || kind == reflect.Map ||
		kind == reflect.Slice && t.Elem().Kind() != reflect.Uint8 ||
		kind == reflect.Struct && !t.ConvertibleTo(reflect.TypeFor[time.Time]())
}
