package lite

import (
	"context"
	"database/sql/driver"
	"net/url"
	"path/filepath"
	"strings"

	"github.com/sqlcache-go/sqlcache/driver/internal/dialect"
	"github.com/sqlcache-go/sqlcache/internal/reason"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// A run handles what the hooks do not report: DDL, savepoints and ATTACH.
type run struct {
	session *session
	source  *source
	args    []driver.NamedValue
	how     dialect.Call
	fences  []*store.Fence // of DDL
	visited []*attachment  // see fenceTargets
}

func (s *session) start(src *source, args []driver.NamedValue, how dialect.Call) *run {
	s.running++
	s.noteProgress(src)
	r := &run{session: s, source: src, args: args, how: how}
	if src.attaches && src.script {
		s.unlisted = true
		r.fenceTargets()
	}
	if src.verb == "rollback" { // as a query, it may not end until after the commit
		s.doubtLogged()
	}
	if src.excludes {
		s.dialect.quiesce()
	}
	s.scripted = s.scripted || src.controls && (src.script || how != dialect.Exec)
	if !src.defines {
		return r
	}
	writes := s.schemaWrites(r.why())
	if s.unlisted {
		writes[0].AddEnclosingSchema(s.dialect.all, r.why())
	}
	for i, w := range writes {
		r.fences = append(r.fences, s.raise(s.attached[i], w))
	}
	return r
}

// fenceTargets warns the peers of the files that a script attaches: it may write
// them before we can learn that it has.
func (r *run) fenceTargets() {
	s := r.session
	if s.dialect.bus == nil {
		return
	}
	for _, target := range r.source.targets {
		if uri, isURI := strings.CutPrefix(target, "file:"); isURI {
			uri, _, _ = strings.Cut(uri, "?")
			target, _ = url.PathUnescape(uri)
		}
		path, err := filepath.EvalSymlinks(target)
		if err != nil || target == "" {
			continue // it is new, or in memory
		}
		a := s.attach("", path, nil)
		a.roster, _ = s.dialect.joinRoster(a.claim, path) // failing, it is most likely read-only
		s.dialect.keep(a)
		w := a.db.NewWrite()
		w.AddSchema(reason.UnknownName)
		r.visited, r.fences = append(r.visited, a), append(r.fences, s.raise(a, w))
	}
}

func (r *run) why() reason.Reason {
	if r.source == rawSource {
		return reason.Raw
	}
	return reason.Schema
}

func (*run) Rewrite() *dialect.Rewrite { return nil }
func (*run) Image([]driver.Value)      {}

func (r *run) End(_ int64, err error) (retry bool) {
	s, src := r.session, r.source
	s.running--
	s.settle(err != nil)
	s.scripted = s.scripted && s.running > 0
	for a := range s.writable {
		if err != nil && a.pending != nil {
			a.pending.Doubt() // the rows of a statement that fails are put back, but the hook is not told
		}
	}
	if err != nil || src.controls && src.script {
		s.doubtLogged()
	}
	for _, f := range r.fences {
		f.ReleaseAll()
	}
	if src.alters {
		s.id = nil
	}
	if src.defines && (s.inTransaction || s.unsure || src.controls || s.running > 0) {
		for a := range s.writable { // it may be yet to commit
			if a != s.stray || s.unlisted {
				a.writing().AddSchema(r.why())
			}
		}
	}
	if src.controls {
		r.followControl(err == nil)
	} else if err != nil && s.inTransaction {
		s.unsure = true // some errors roll the transaction back
	}
	s.probe()
	if src.attaches && s.listDatabases(context.Background(), r.target()) != nil {
		s.unlisted = true
	}
	for _, a := range r.visited {
		s.dialect.detach(a)
	}
	return false
}

func (r *run) followControl(succeeded bool) {
	s, src := r.session, r.source
	// A query's End comes when its rows are closed, perhaps after other statements.
	exact := succeeded && r.how == dialect.Exec && !src.script
	for a := range s.writable {
		switch w := a.writing(); {
		case !exact:
			w.ForgetSavepoints()
		case src.savepoint == nil:
		case src.verb == "savepoint":
			w.Savepoint(*src.savepoint)
		case src.verb == "release":
			w.Release(*src.savepoint)
		default:
			w.RollbackTo(*src.savepoint)
		}
	}
	switch {
	case exact && (src.verb == "begin" || src.verb == "savepoint"):
		s.setTransaction(true)
	case exact && (src.verb == "commit" || src.verb == "end"):
		s.setTransaction(false)
	default:
		s.unsure = true
	}
}

// target returns what an ATTACH opens, if that is plain to see.
func (r *run) target() *string {
	if t, _ := lex(r.source.text); len(r.args) == 1 && r.source.verb == "attach" && len(t.list) <= 5 && t.raw(len(t.list)-3) == "?" {
		if name, ok := r.args[0].Value.(string); ok {
			return &name
		}
	}
	if !r.source.script && len(r.source.targets) == 1 {
		return &r.source.targets[0]
	}
	return nil
}
