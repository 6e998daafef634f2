package pg

import "hash/maphash"

// PostgreSQL does not parse a prepared statement again when the time zone
// changes, or when a new table comes to hide the one that it named; nor does
// PL/pgSQL. So a session remembers what names and texts have meant on it. If that
// has changed, the statement may be running with its old meaning.

// A meaning is what an unqualified name resolved to.
type meaning struct {
	name, oid string
	hides     bool // the path has another relation of that name
}

const maxMeanings = 8192

var meaningSeed = maphash.MakeSeed()

// meantOtherwise records that key means value under a setting, and reports
// whether it first meant something else.
func (s *session) meantOtherwise(setting, key, value string) bool {
	k, v := maphash.Comparable(meaningSeed, [2]string{setting, key}), maphash.String(meaningSeed, value)
	first, seen := s.meant[k]
	if !seen {
		if s.meant == nil || len(s.meant) == maxMeanings {
			s.meant = map[uint64]uint64{}
		}
		s.meant[k] = v
	}
	return seen && first != v
}

// checkMeaning sets st.renamed and st.rezoned.
func (st *statement) checkMeaning(prepared bool) {
	s, c := st.session, st.compiled
	if prepared = prepared || s.dialect.client.Prepares; st.id == nil || !prepared && !c.followsCode {
		return
	}
	for _, m := range c.meanings {
		if s.meantOtherwise(st.id.searchPath, m.name, m.oid) && m.hides {
			st.renamed = true
		}
	}
	st.rezoned = prepared && st.source.datelike && s.meantOtherwise("\x00", st.source.text, st.id.literalSettings)
}
