package store

import (
	"encoding/binary"
	"slices"
	"sync"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/wire"
)

// A time keeps its Location, and not merely its offset as in MarshalBinary: the
// caller may add a month to it, or compare it with ==.

// The ways to make a Location again.
const (
	utcZone = iota
	localZone
	fixedZone
	namedZone
)

// A zone is a Location, and what it says of some time.
type zone struct {
	location     *time.Location
	abbreviation string
	offset       int
}

func zoneOf(t time.Time) zone {
	abbreviation, offset := t.Zone()
	return zone{t.Location(), abbreviation, offset}
}

// A zoneList holds the latest zones that a result has spelt out, so that later
// times can refer to them. It is short, as some drivers make one for each value.
type zoneList []zone

func (l *zoneList) add(z zone) {
	const longest = 8
	*l = append((*l)[max(0, len(*l)+1-longest):], z)
}

func (l *zoneList) appendTime(b []byte, t time.Time) ([]byte, bool) {
	b = binary.AppendUvarint(binary.AppendVarint(b, t.Unix()), uint64(t.Nanosecond()))
	z := zoneOf(t)
	i := slices.Index(*l, z)
	if b = append(b, byte(i+1)); i >= 0 {
		return b, true
	}
	l.add(z)
	name, kind := z.location.String(), byte(namedZone)
	switch start, end := t.ZoneBounds(); {
	case z.location == time.UTC:
		kind = utcZone
	case z.location == time.Local:
		kind = localZone
	case start.IsZero() && end.IsZero() && name == z.abbreviation:
		kind = fixedZone
	default:
		if loaded := loadLocation(name); loaded == nil || !z.agrees(t.In(loaded)) {
			return b, false
		}
	}
	b = wire.AppendBytes(wire.AppendBytes(append(b, kind), name), z.abbreviation)
	return binary.AppendVarint(b, int64(z.offset)), true
}

func (z zone) agrees(t time.Time) bool {
	abbreviation, offset := t.Zone()
	return abbreviation == z.abbreviation && offset == z.offset
}

// readTime fails if this machine's rules for the zone give another wall clock.
func (l *zoneList) readTime(in *wire.Reader) time.Time {
	seconds, nanoseconds := in.Int(), in.Uint()
	var z zone
	switch i := int(in.Byte()); {
	case i == 0:
		z = readZone(in)
		l.add(z)
	case i <= len(*l):
		z = (*l)[i-1]
	}
	if z.location != nil && nanoseconds < uint64(time.Second) {
		if t := time.Unix(seconds, int64(nanoseconds)).In(z.location); z.agrees(t) {
			return t
		}
	}
	in.Fail()
	return time.Time{}
}

func readZone(in *wire.Reader) zone {
	kind, name := in.Byte(), in.Text()
	z := zone{abbreviation: in.Text(), offset: int(in.Int())}
	switch kind {
	case utcZone:
		z.location = time.UTC
	case localZone:
		z.location = time.Local
	case fixedZone:
		z.location = time.FixedZone(name, z.offset)
	case namedZone:
		z.location = loadLocation(name)
	}
	return z
}

var locations = struct {
	mu     sync.Mutex // guards byName
	byName map[string]*time.Location
}{byName: map[string]*time.Location{}}

// loadLocation is time.LoadLocation, which reads a file each time. It returns nil on failure.
func loadLocation(name string) *time.Location {
	const most, longestName = 256, 64
	locations.mu.Lock()
	defer locations.mu.Unlock()
	location, known := locations.byName[name]
	if !known && len(name) <= longestName {
		if len(locations.byName) == most {
			clear(locations.byName)
		}
		location, _ = time.LoadLocation(name)
		locations.byName[name] = location
	}
	return location
}
