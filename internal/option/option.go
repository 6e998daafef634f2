// Package option takes the cache_ options out of a DSN and checks them.
package option

import (
	"cmp"
	"fmt"
	"log/slog"
	"math"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sqlcache-go/sqlcache/internal/admin"
	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

// An option parses its value into Options, and checks the field however it was set.
type option struct {
	name  string
	parse func(o *sqlcache.Options, value string) error
	check func(o *sqlcache.Options) error
}

const (
	defaultSize     = 256 << 20
	minSize         = 1 << 20
	defaultMaxEntry = 4 << 20
)

var policies = []string{"value", "column", "table", "all"} // in the order of odg.Policy

var options = []option{
	{
		name: "cache_policy",
		parse: func(o *sqlcache.Options, v string) error {
			o.Policy = odg.Policy(max(0, slices.Index(policies, v)))
			return oneOf(v, policies...)
		},
		check: func(o *sqlcache.Options) error { return oneOf(o.Policy.String(), policies...) },
	},
	choice("cache_mode", func(o *sqlcache.Options) *sqlcache.Mode { return &o.Mode }, "on", "shadow", "off"),
	{
		name: "cache_ttl",
		parse: func(o *sqlcache.Options, v string) error {
			ttl, err := time.ParseDuration(v)
			if err != nil || ttl < 0 {
				return fmt.Errorf("%q is not a duration such as 30s or 5m, or 0 for no limit", v)
			}
			o.TTL = cmp.Or(ttl, sqlcache.NoTTL)
			return nil
		},
		check: func(o *sqlcache.Options) error {
			return want(o.TTL > 0 || o.TTL == sqlcache.NoTTL, "%v is negative; use sqlcache.NoTTL for no limit", o.TTL)
		},
	},
	{
		name:  "cache_size",
		parse: func(o *sqlcache.Options, v string) error { return parseSize(&o.Size, v) },
		check: func(o *sqlcache.Options) error {
			return want(o.Size >= minSize, "%d bytes is less than the least size, 1MB", o.Size)
		},
	},
	{
		name:  "cache_max_entry",
		parse: func(o *sqlcache.Options, v string) error { return parseSize(&o.MaxEntry, v) },
		check: func(o *sqlcache.Options) error {
			return want(o.MaxEntry > 0 && o.MaxEntry <= o.Size, "%d bytes is not between 1 and cache_size (%d)", o.MaxEntry, o.Size)
		},
	},
	{
		name:  "cache_tables",
		parse: func(o *sqlcache.Options, v string) error { return parseList(&o.Tables, v) },
		check: func(o *sqlcache.Options) error { return checkPatterns(o.Tables) },
	},
	{
		name:  "cache_exclude",
		parse: func(o *sqlcache.Options, v string) error { return parseList(&o.Exclude, v) },
		check: func(o *sqlcache.Options) error { return checkPatterns(o.Exclude) },
	},
	{
		name: "cache_verify",
		parse: func(o *sqlcache.Options, v string) (err error) {
			o.Verify, err = strconv.ParseFloat(v, 64)
			return want(err == nil, "%q is not a share from 0 to 1, such as 0.01", v)
		},
		check: func(o *sqlcache.Options) error {
			return want(o.Verify >= 0 && o.Verify <= 1, "%v is not a share from 0 to 1", o.Verify)
		},
	},
	{
		name: "cache_admin",
		parse: func(o *sqlcache.Options, v string) error {
			o.Admin = v
			return nil
		},
		check: func(o *sqlcache.Options) error {
			if o.Admin == "" {
				return nil
			}
			return admin.CheckAddress(o.Admin, o.AdminToken != "")
		},
	},
	{
		name: "cache_admin_token",
		parse: func(o *sqlcache.Options, v string) error {
			o.AdminToken = v
			return want(v != "", "the token is empty")
		},
		check: func(o *sqlcache.Options) error {
			return cmp.Or(want(o.AdminToken == "" || o.Admin != "", "it needs cache_admin"), admin.CheckToken(o.AdminToken))
		},
	},
	boolean("cache_admin_values", func(o *sqlcache.Options) *bool { return &o.AdminValues }),
	choice("cache_update", func(o *sqlcache.Options) *sqlcache.Update { return &o.Update }, "invalidate", "propagate", "dynamic", "new-dynamic"),
	choice("cache_feed", func(o *sqlcache.Options) *sqlcache.Feed { return &o.Feed }, "none", "triggers", "logical"),
	{
		name: "cache_feed_dsn",
		parse: func(o *sqlcache.Options, v string) error {
			o.FeedDSN = v
			return nil
		},
	},
	period("cache_uncovered_ttl", func(o *sqlcache.Options) *time.Duration { return &o.UncoveredTTL }),
	period("cache_poll", func(o *sqlcache.Options) *time.Duration { return &o.Poll }),
	period("cache_max_age", func(o *sqlcache.Options) *time.Duration { return &o.MaxAge }),
	{name: "cache_alex_threshold", parse: parseThreshold, check: checkThreshold},
	boolean("cache_revalidate", func(o *sqlcache.Options) *bool { return &o.Revalidate }),
	{
		name: "cache_nats",
		parse: func(o *sqlcache.Options, v string) error {
			o.NATS.URL = v
			return want(v != "", "the URL is empty")
		},
		check: checkNATS,
	},
	file("cache_nats_creds", func(n *sqlcache.NATS) *string { return &n.Credentials }),
	file("cache_nats_nkey", func(n *sqlcache.NATS) *string { return &n.NKey }),
	file("cache_nats_ca", func(n *sqlcache.NATS) *string { return &n.CA }),
	file("cache_nats_cert", func(n *sqlcache.NATS) *string { return &n.Cert }),
	file("cache_nats_key", func(n *sqlcache.NATS) *string { return &n.Key }),
	choice("cache_coherence", func(o *sqlcache.Options) *sqlcache.Coherence { return &o.Coherence },
		"o2pl", "broadcast", "server", "validate", "poll", "ttl", "sliding-ttl", "alex", "callback-read", "callback-all", "locking"),
	folder("cache_disk", func(o *sqlcache.Options) *string { return &o.Disk }),
	{name: "cache_disk_size", parse: func(o *sqlcache.Options, v string) error { return parseSize(&o.DiskSize, v) }, check: checkDiskSize},
	{name: "cache_replicas", parse: parseReplicas, check: checkReplicas},
	folder("cache_journal", func(o *sqlcache.Options) *string { return &o.Journal }),
	writeBehind(),
}

func choice[T ~string](name string, field func(*sqlcache.Options) *T, choices ...string) option {
	check := func(o *sqlcache.Options) error { return oneOf(string(*field(o)), choices...) }
	return option{name, func(o *sqlcache.Options, v string) error {
		*field(o) = T(v)
		return check(o)
	}, check}
}

func boolean(name string, field func(*sqlcache.Options) *bool) option {
	return option{name: name, parse: func(o *sqlcache.Options, v string) (err error) {
		*field(o), err = strconv.ParseBool(v)
		return want(err == nil, "%q is not true or false", v)
	}}
}

// period returns an option that is a positive duration.
func period(name string, field func(*sqlcache.Options) *time.Duration) option {
	check := func(o *sqlcache.Options) error { return want(*field(o) > 0, "%v is not above zero", *field(o)) }
	return option{name, func(o *sqlcache.Options, v string) (err error) {
		if *field(o), err = time.ParseDuration(v); err != nil {
			return fmt.Errorf("%q is not a duration such as 500ms or 5m", v)
		}
		return check(o)
	}, check}
}

// set parses one option of a DSN.
func set(o *sqlcache.Options, name, value string) error {
	names := make([]string, len(options))
	for i, opt := range options {
		if names[i] = opt.name; opt.name == name {
			return named(name, opt.parse(o, strings.TrimSpace(value)))
		}
	}
	return fmt.Errorf("sqlcache: unknown option %q; did you mean %s?", name, nearest(name, names))
}

// Complete returns o with its defaults filled in, or an error that names the
// option at fault.
func Complete(o sqlcache.Options) (sqlcache.Options, error) {
	o.Mode = cmp.Or(o.Mode, sqlcache.ModeOn)
	if err := cmp.Or(checkScheme(&o), checkTiers(&o)); err != nil {
		return o, err
	}
	completeScheme(&o)
	completeTiers(&o)
	o.Update = cmp.Or(o.Update, sqlcache.UpdateNewDynamic)
	o.Size = cmp.Or(o.Size, defaultSize)
	o.MaxEntry = cmp.Or(o.MaxEntry, min(defaultMaxEntry, o.Size/4))
	o.Logger = cmp.Or(o.Logger, slog.Default())
	o.Tables, o.Exclude = slices.Clone(o.Tables), slices.Clone(o.Exclude)
	for _, opt := range options {
		if opt.check == nil {
			continue
		}
		if err := opt.check(&o); err != nil {
			return o, named(opt.name, err)
		}
	}
	return o, nil
}

func named(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("sqlcache: %s: %w", name, err)
}

func want(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

func oneOf(value string, choices ...string) error {
	return want(slices.Contains(choices, value), "%q is not one of %s; did you mean %s?",
		value, strings.Join(choices, ", "), nearest(value, choices))
}

// parseSize reads sizes as PostgreSQL does: a kB is 1,024 bytes.
func parseSize(size *int64, value string) error {
	number := strings.TrimRight(strings.ToUpper(value), "KMGTIB ")
	unit := strings.TrimSpace(strings.ToUpper(value)[len(number):])
	power := slices.IndexFunc([]string{"", "K", "M", "G", "T"}, func(p string) bool {
		return unit == p || unit == p+"B" || p != "" && unit == p+"IB"
	})
	n, err := strconv.ParseFloat(number, 64)
	n *= math.Pow(1024, float64(power))
	ok := err == nil && power >= 0 && n >= 1 && n < 1<<60
	if ok {
		*size = int64(n)
	}
	return want(ok, "%q is not a size such as 512KB, 64MB or 2GB", value)
}

func parseList(list *[]string, value string) error {
	for name := range strings.SplitSeq(value, ",") {
		if name = strings.TrimSpace(name); name != "" {
			*list = append(*list, name)
		}
	}
	return nil
}

func checkPatterns(patterns []string) error {
	for _, p := range patterns {
		if _, err := path.Match(p, ""); err != nil || p == "" {
			return fmt.Errorf("%q is not a table's name or a pattern such as audit_*", p)
		}
	}
	return nil
}

// nearest returns the choice at the least edit distance from word.
func nearest(word string, choices []string) string {
	word = strings.ToLower(word[:min(len(word), 64)])
	return slices.MinFunc(choices, func(a, b string) int { return distance(word, a) - distance(word, b) })
}

func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
