package my

import "hash/maphash"

// meanings remember the settings under which a session has prepared its
// statements. One goes on naming the tables of the database that it was
// prepared in, and reading its quotes as it did then.
type meanings struct {
	// all is the meaning of every statement so far, and rest that of those which did not fit in each.
	all, rest string
	each      map[uint64]string
}

// unknownMeaning is no session's. It also stands for several.
const unknownMeaning = "?"

var meaningSeed = maphash.MakeSeed()

func merged(before, meaning string) string {
	if before == "" || before == meaning {
		return meaning
	}
	return unknownMeaning
}

func (m *meanings) add(text, meaning string) {
	const mostKept = 1024
	if m.each == nil {
		m.each = map[uint64]string{}
	}
	m.all = merged(m.all, meaning)
	if hash := maphash.String(meaningSeed, text); m.each[hash] != "" || len(m.each) < mostKept {
		m.each[hash] = merged(m.each[hash], meaning)
	} else {
		m.rest = merged(m.rest, meaning)
	}
}

func (m *meanings) of(text string) string {
	if meaning, ok := m.each[maphash.String(meaningSeed, text)]; ok {
		return meaning
	}
	return m.rest
}

func (m *meanings) differFrom(meaning string) bool { return m.all != "" && m.all != meaning }
