package lite

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"sync"

	"github.com/sqlcache-go/sqlcache/coherence"
	"github.com/sqlcache-go/sqlcache/internal/store"
)

// rosterSuffix names the folder, beside a database, that holds its roster. It
// holds a file "name", with the database's name on NATS, and for each member a
// file named by its ID in hex, which that member keeps locked.
const rosterSuffix = "-sqlcache"

// A roster is a handle's part in the list of who may write to a file.
type roster struct {
	member       *coherence.Member
	folder, name string
	mode         fs.FileMode // of the database
	claim        *claim
	users        int // guarded by Dialect.rostersMu

	mu    sync.Mutex // guards the fields below
	lock  *os.File
	since store.Instant
}

// joinRoster returns nil if the handle has no peers, or the database is no file.
func (d *Dialect) joinRoster(c *claim, path string) (*roster, error) {
	if d.bus == nil || c == nil || c.file.info == nil {
		return nil, nil
	}
	d.rostersMu.Lock()
	defer d.rostersMu.Unlock()
	r := d.rosters[c.file]
	if r == nil {
		path, _ = filepath.Abs(path)
		r = &roster{folder: path + rosterSuffix}
		if err := r.open(d, c); err != nil {
			return nil, fmt.Errorf("sqlcache: cache_nats needs a roster in %s: %w", r.folder, err)
		}
		d.rosters[c.file] = r
	}
	r.users++
	return r, nil
}

// prepare makes the folder if it is not there, and returns the name that it holds.
func (r *roster) prepare() (name []byte, err error) {
	// Whoever may write the database may use the folder.
	if err := os.Mkdir(r.folder, 0o700); err == nil {
		_ = os.Chmod(r.folder, r.mode|0o700|r.mode&0o044>>2) // failing, it is only its owner's
	} else if !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	f, err := r.publish("name", r.name)
	if err == nil {
		err = f.Close()
	}
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	return os.ReadFile(filepath.Join(r.folder, "name"))
}

func (r *roster) open(d *Dialect, c *claim) error {
	r.mode, r.name = c.file.info.Mode().Perm(), rand.Text()
	name, err := r.prepare()
	if err != nil {
		return err
	}
	r.name = string(name)
	if r.member = d.bus.Join(c.db, "sqlite "+r.name, r.name); r.member.NeedsRoster() {
		if err := r.enlist(); err != nil {
			r.member.Close()
			return err
		}
		r.member.Watch(r.read)
	}
	r.claim = c.again()
	return nil
}

// publish makes a file appear whole and already locked. It fails if one is there.
func (r *roster) publish(name, content string) (*os.File, error) {
	f, err := os.CreateTemp(r.folder, "new-")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.Remove(f.Name()) }() // readings pass over one that is left
	_, err = f.WriteString(content)
	if err = errors.Join(err, f.Chmod(0o644)); err == nil && content == "" {
		err = lockExclusively(f)
	}
	if err == nil {
		err = os.Link(f.Name(), filepath.Join(r.folder, name))
	}
	if err != nil {
		_ = f.Close() // err is the cause
		return nil, err
	}
	return f, nil
}

func (r *roster) ownName() string { return fmt.Sprintf("%08x", r.member.ID()) }

// enlist puts the member's file there if it is not.
func (r *roster) enlist() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, err := os.Stat(filepath.Join(r.folder, r.ownName())); err == nil || !r.member.NeedsRoster() {
		return nil
	}
	if _, err := r.prepare(); err != nil {
		return err
	}
	lock, err := r.publish(r.ownName(), "")
	if err != nil {
		return err
	}
	if r.lock != nil {
		_ = r.lock.Close() // someone has removed it
	}
	r.lock, r.since = lock, store.Now()
	return nil
}

// read lists the files that are locked, and removes those that are not.
func (r *roster) read(context.Context) (members []uint32, err error) {
	if err := r.enlist(); err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(r.folder)
	if err != nil {
		return nil, err
	}
	for _, entry := range entries {
		id, err := strconv.ParseUint(entry.Name(), 16, 32)
		if err != nil {
			continue
		}
		path := filepath.Join(r.folder, entry.Name())
		switch locked, err := isLocked(path); {
		case locked:
			members = append(members, uint32(id))
		case err == nil:
			_ = os.Remove(path) // the next reading will find it unlocked again
		case !errors.Is(err, fs.ErrNotExist):
			return nil, err
		}
	}
	return members, nil
}

// mature waits until the member may commit.
func (r *roster) mature(ctx context.Context) error {
	if r == nil {
		return nil
	}
	if err := r.enlist(); err != nil {
		return fmt.Errorf("sqlcache: cannot keep a place on the roster in %s: %w", r.folder, err)
	}
	r.mu.Lock()
	since := r.since
	r.mu.Unlock()
	return r.member.Mature(ctx, since)
}

func (r *roster) peers() *coherence.Member {
	if r == nil {
		return nil
	}
	return r.member
}

func (d *Dialect) leaveRoster(r *roster) {
	if r == nil {
		return
	}
	d.rostersMu.Lock()
	defer d.rostersMu.Unlock()
	if r.users--; r.users > 0 {
		return
	}
	delete(d.rosters, r.claim.file)
	r.member.Close()
	if lock := r.lock; lock != nil {
		_ = errors.Join(os.Remove(filepath.Join(r.folder, r.ownName())), lock.Close()) // a peer will tidy up
	}
	r.claim.release()
}

// raise fences a write here and at every peer. SQLite cannot be made to wait
// but by blocking, so no context cuts it short.
func (s *session) raise(a *attachment, w *store.Write) *store.Fence {
	ctx := context.Background()
	_ = a.roster.mature(ctx)
	f := s.dialect.store.Raise(w)
	_ = a.roster.peers().Announce(ctx, f)
	return f
}

// prepareToWrite does beforehand what would otherwise be done, or be missed,
// under the write lock: it waits to mature, and loads the tables whose values
// peers want. It reads nothing within a transaction, whose lock that would change.
func (s *session) prepareToWrite(ctx context.Context) error {
	if s.dialect.bus == nil || s.refusal() != "" {
		return nil
	}
	for _, a := range s.attached {
		if a.roster == nil {
			continue
		}
		if err := a.roster.mature(ctx); err != nil {
			return err
		}
		for name := range a.roster.member.Tables {
			if known := a.claim.file.schema.Load(); known != nil && known.generation == a.db.Generation() && known.loaded(name) != nil {
				continue
			}
			var err error
			if a.schema, err = s.checkSchema(ctx, a); err != nil {
				break // its changes will be wide
			}
			_, _ = s.lookUp(ctx, a, name)
		}
	}
	return nil
}
