package pg

import (
	"context"
	"strconv"

	"github.com/jackc/pglogrepl"

	"github.com/sqlcache-go/sqlcache/odg"
)

// A decoder turns pgoutput's messages into transactions.
type decoder struct {
	tap       *tap
	relations map[uint32]*published
	open      *reported
}

// A published is a table as the stream describes it.
type published struct {
	*pglogrepl.RelationMessage
	catalog *catalog // that shape is from
	shape   *shape
}

// frame reads one of the stream's messages. It returns the transaction that it
// commits, if any, and the position before which every commit has been read.
func (d *decoder) frame(ctx context.Context, data []byte, position pglogrepl.LSN) (*reported, pglogrepl.LSN, error) {
	if len(data) > 0 && data[0] == pglogrepl.PrimaryKeepaliveMessageByteID {
		keepalive, err := pglogrepl.ParsePrimaryKeepaliveMessage(data[1:])
		return nil, max(position, keepalive.ServerWALEnd), err
	}
	record, err := pglogrepl.ParseXLogData(data[min(1, len(data)):])
	if err != nil || len(record.WALData) == 0 {
		return nil, position, err
	}
	message, err := pglogrepl.Parse(record.WALData)
	if err != nil {
		return nil, position, err
	}
	switch m := message.(type) {
	case *pglogrepl.BeginMessage:
		d.open = d.tap.newReported(m.Xid)
	case *pglogrepl.CommitMessage:
		committed := d.open
		d.open = nil
		return committed, max(position, m.TransactionEndLSN), nil
	case *pglogrepl.RelationMessage:
		d.relations[m.RelationID] = &published{RelationMessage: m}
	case *pglogrepl.LogicalDecodingMessage:
		if d.open != nil && m.Prefix == "sqlcache" {
			d.open.redefines = true
		}
	case *pglogrepl.InsertMessage:
		d.row(ctx, m.RelationID, odg.Insert, 0, nil, m.Tuple)
	case *pglogrepl.UpdateMessage:
		d.row(ctx, m.RelationID, odg.Update, m.OldTupleType, m.OldTuple, m.NewTuple)
	case *pglogrepl.DeleteMessage:
		d.row(ctx, m.RelationID, odg.Delete, m.OldTupleType, m.OldTuple, nil)
	case *pglogrepl.TruncateMessage:
		for _, oid := range m.RelationIDs {
			d.row(ctx, oid, odg.Any, 0, nil, nil)
		}
	}
	return nil, position, nil
}

func (d *decoder) row(ctx context.Context, oid uint32, verb odg.Verb, oldKind uint8, before, after *pglogrepl.TupleData) {
	txn, p := d.open, d.relations[oid]
	if txn == nil || txn.blind {
		return
	}
	// Another's new table is not in the catalog until its transaction is visible.
	if p == nil || p.describe(ctx, d.tap.monitor) != nil || p.shape == nil {
		txn.blind = true
		txn.write.AddEverything("")
		return
	}
	c := odg.Change{Table: p.shape.table, Verb: verb, Changed: odg.AllColumns()}
	if verb != odg.Any && !txn.write.Full() {
		old, keyOnly := fields(before), oldKind != pglogrepl.UpdateMessageTupleTypeOld
		if before == nil && verb == odg.Update { // its key has not changed
			old = fields(after)
		}
		for i := range min(len(old), len(p.Columns)) {
			if keyOnly && (p.Columns[i].Flags&1 == 0 || p.ReplicaIdentity == 'f') || old[i].state == unchangedField {
				old[i] = field{}
			}
		}
		c = p.shape.change(verb, old, fields(after))
	}
	txn.write.Add(txn.generation, c, "")
}

func (p *published) describe(ctx context.Context, m *monitor) error {
	if p.catalog.current() {
		return nil
	}
	cat, err := m.catalog(ctx)
	if err != nil {
		return err
	}
	names := make([]string, len(p.Columns))
	for i, col := range p.Columns {
		names[i] = col.Name
	}
	if p.shape, err = cat.shapeOf(ctx, strconv.FormatUint(uint64(p.RelationID), 10), names); p.shape != nil {
		p.catalog = cat
	}
	return err
}

func fields(tuple *pglogrepl.TupleData) []field {
	if tuple == nil {
		return nil
	}
	list := make([]field, len(tuple.Columns))
	for i, col := range tuple.Columns {
		switch col.DataType {
		case pglogrepl.TupleDataTypeNull:
			list[i].state = nullField
		case pglogrepl.TupleDataTypeToast:
			list[i].state = unchangedField
		case pglogrepl.TupleDataTypeText:
			list[i] = field{string(col.Data), textField}
		}
	}
	return list
}
