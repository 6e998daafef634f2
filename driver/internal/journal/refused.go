package journal

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"time"
)

// A Refusal is a write that was acknowledged, and will not be applied.
type Refusal struct {
	Version   int       `json:"version"`
	Time      time.Time `json:"time"`
	Journal   string    `json:"journal"`
	Seq       uint64    `json:"seq"`
	Database  string    `json:"database"`
	Statement string    `json:"statement"`
	Args      []Arg     `json:"args"`
	Error     string    `json:"error"`
}

// RefusedPath is that of the file that keeps refusals, one to a line.
func (f Folder) RefusedPath() string { return f.path("refused", ".jsonl") }

// Keep adds refusals to that file, and returns once they are on the disk.
func (f Folder) Keep(refusals []Refusal) error {
	if info, err := os.Lstat(f.RefusedPath()); err == nil && (!info.Mode().IsRegular() || !isOwn(info)) {
		return errors.New(f.RefusedPath() + " is not a plain file of this user's")
	}
	file, err := os.OpenFile(f.RefusedPath(), os.O_RDWR|os.O_CREATE|os.O_APPEND, ownerOnly)
	if err != nil {
		return err
	}
	var lines bytes.Buffer
	if info, err := file.Stat(); err == nil && info.Size() > 0 {
		var last [1]byte
		if _, err := file.ReadAt(last[:], info.Size()-1); err != nil || last[0] != '\n' { // a crash tore it
			lines.WriteByte('\n')
		}
	}
	encoder := json.NewEncoder(&lines)
	encoder.SetEscapeHTML(false)
	for _, r := range refusals {
		r.Version = version
		_ = encoder.Encode(r) // it has nothing that JSON cannot hold
	}
	return errors.Join(store(file, lines.Bytes()), file.Close(), f.sync())
}

// Kept returns the numbers of a journal's writes that the file has already.
func (f Folder) Kept(id string) (map[uint64]bool, error) {
	file, err := os.Open(f.RefusedPath())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	kept := map[uint64]bool{}
	lines := bufio.NewScanner(file)
	lines.Buffer(nil, 1<<30)
	for lines.Scan() {
		var r Refusal
		if bytes.Contains(lines.Bytes(), []byte(id)) && json.Unmarshal(lines.Bytes(), &r) == nil && r.Journal == id {
			kept[r.Seq] = true
		}
	}
	return kept, lines.Err()
}
