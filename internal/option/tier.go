package option

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// The options that put results, or writes, somewhere besides this process's memory.

const (
	defaultDiskSize    = 1 << 30
	defaultWriteBehind = time.Second
)

// checkTiers looks for options that clash, before their defaults are filled in.
func checkTiers(o *sqlcache.Options) error {
	switch {
	case o.DiskSize != 0 && o.Disk == "":
		return errors.New("sqlcache: cache_disk_size needs cache_disk, the folder to use")
	case o.WriteBehind != 0 && o.Journal == "":
		return errors.New("sqlcache: cache_write_behind needs cache_journal, the folder in which writes wait")
	case o.Replicas > 0 && !UsesNATS(o):
		return errors.New("sqlcache: cache_replicas needs cache_nats")
	default:
		return nil
	}
}

func completeTiers(o *sqlcache.Options) {
	if o.Disk != "" {
		o.DiskSize = cmp.Or(o.DiskSize, defaultDiskSize)
	}
	if o.Journal != "" {
		o.WriteBehind = cmp.Or(o.WriteBehind, defaultWriteBehind)
	}
}

func folder(name string, field func(*sqlcache.Options) *string) option {
	return option{name: name, parse: func(o *sqlcache.Options, v string) error {
		*field(o) = v
		return want(v != "", "the folder's path is empty")
	}}
}

// writeBehind is a period that has no default without a journal.
func writeBehind() option {
	opt := period("cache_write_behind", func(o *sqlcache.Options) *time.Duration { return &o.WriteBehind })
	positive := opt.check
	opt.check = func(o *sqlcache.Options) error {
		if o.Journal == "" {
			return nil
		}
		return positive(o)
	}
	return opt
}

func checkDiskSize(o *sqlcache.Options) error {
	return want(o.Disk == "" || o.DiskSize >= minSize, "%d bytes is less than the least size, 1MB", o.DiskSize)
}

func parseReplicas(o *sqlcache.Options, value string) (err error) {
	if value == "all" {
		o.Replicas = 0
	} else if o.Replicas, err = strconv.Atoi(value); err != nil || o.Replicas < 1 {
		return fmt.Errorf("%q is not a number of copies from 1 up, or all", value)
	}
	return nil
}

func checkReplicas(o *sqlcache.Options) error {
	return want(o.Replicas >= 0, "%d is negative; use 0 for a copy in every process", o.Replicas)
}
