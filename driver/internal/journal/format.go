package journal

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"strconv"
)

// A journal is lines, each a CRC-32C in hex, a space and JSON: first a Header, and
// then Writes in the order of their numbers. A Write's checksum also covers the
// journal's ID, so that blocks left by another file never pass for its own.

const version = 1

// A Header says where a journal's writes belong.
type Header struct {
	Version int    `json:"sqlcache_journal"`
	ID      string `json:"id"`
	// Database is the dialect's name for it, and Role for who made the writes.
	Database string `json:"database"`
	Role     string `json:"role"`
	// Settings are statements that make a session read values as theirs did.
	Settings []string `json:"settings,omitempty"`
}

// The ways in which a file is no journal that can be replayed.
var (
	errNewer   = errors.New("a newer sqlcache wrote it")
	errHeader  = errors.New("its first line is damaged")
	errUnborn  = errors.New("it never held a write")
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

func checksum(id string, text []byte) uint32 {
	return crc32.Update(crc32.Checksum([]byte(id), castagnoli), castagnoli, text)
}

func appendLine[T Header | Write](to []byte, id string, v *T) []byte {
	text, _ := json.Marshal(v) // it has only strings, integers and booleans
	return seal(to, id, text)
}

func seal(to []byte, id string, text []byte) []byte {
	return fmt.Appendf(to, "%08x %s\n", checksum(id, text), text)
}

// checked returns a line's JSON, or nil if its checksum is wrong.
func checked(id string, line []byte) []byte {
	digits, text, _ := bytes.Cut(line, []byte(" "))
	if sum, err := strconv.ParseUint(string(digits), 16, 32); err != nil || len(digits) != 8 || uint32(sum) != checksum(id, text) {
		return nil
	}
	return text
}

func decodeHeader(data []byte) (h Header, rest []byte, err error) {
	line, rest, whole := bytes.Cut(data, []byte("\n"))
	var versioned struct {
		Version int `json:"sqlcache_journal"`
	}
	switch text := checked("", line); {
	case json.Unmarshal(text, &versioned) == nil && versioned.Version > version:
		return h, nil, errNewer
	case json.Unmarshal(text, &h) == nil && h.Version == version && isID(h.ID):
		return h, rest, nil
	case !whole && !bytes.Contains(line, []byte(`{"seq":`)):
		return h, nil, errUnborn
	default:
		return h, nil, errHeader
	}
}

// decodeWrites returns every Write that is whole. A crash tears only the tail, which
// nobody was told had been written. damaged is set if any that comes before a whole one is not.
func decodeWrites(id string, data []byte) (writes []*Write, damaged bool) {
	var last uint64
	torn := false
	for line := range bytes.Lines(data) {
		w := new(Write)
		if json.Unmarshal(checked(id, bytes.TrimSuffix(line, []byte("\n"))), w) != nil || !w.valid() || w.Seq <= last {
			torn = true
			continue
		}
		writes, last, damaged = append(writes, w), w.Seq, torn
	}
	return writes, damaged
}
