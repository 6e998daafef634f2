package option

import (
	"fmt"
	"log/slog"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/sqlcache-go/sqlcache/odg"
	"github.com/sqlcache-go/sqlcache/sqlcache"
)

func TestSplitMySQL(t *testing.T) {
	for dsn, want := range map[string]string{
		"/shop":                  "/shop",
		"/?cache_size=2MB":       "/",
		"app:a/b?c@tcp(db)/shop": "app:a/b?c@tcp(db)/shop",
		"app:@/?x@tcp(db)/shop?cache_size=2MB&parseTime=true":                     "app:@/?x@tcp(db)/shop?parseTime=true",
		"app:?cache_size=1@unix(/run/my.sock)/shop?loc=Asia%2FTokyo&cache_ttl=1s": "app:?cache_size=1@unix(/run/my.sock)/shop?loc=Asia%2FTokyo",
		"app@tcp([::1]:3306)/shop?a=1&cache_nats=nats://u:p@bus:4222/?x&b='%20'":  "app@tcp([::1]:3306)/shop?a=1&b='%20'",
		"app@/shop?cache_admin=/run/app.sock":                                     "app@/shop",
	} {
		if got, _, err := Split(dsn, MySQL); got != want || err != nil {
			t.Errorf("%s: got %q, %v; want %q", dsn, got, err, want)
		}
	}
}

func TestSplitLeavesTheRestAsItWas(t *testing.T) {
	for _, c := range []struct {
		form      Form
		dsn, want string
	}{
		{Postgres, "postgres://u:p%40@h/db?sslmode=disable&cache_ttl=5s&options=-c%20a%3Db", "postgres://u:p%40@h/db?sslmode=disable&options=-c%20a%3Db"},
		{Postgres, "postgresql://h1,h2/db?cache%5Fttl=5s", "postgresql://h1,h2/db"},
		{Postgres, `host=h password='a \' cache_ttl=9s' cache_ttl = '5s' dbname=d\ b`, `host=h password='a \' cache_ttl=9s' dbname=d\ b`},
		{Postgres, "cache_ttl=5s user=x?y password=", " user=x?y password="},
		{SQLite, "shop.db?cache_ttl=5s", "shop.db"},
		{SQLite, ":memory:?cache_ttl=5s", ":memory:"},
		{SQLite, "file:m?mode=memory&cache=shared&cache_ttl=5s&_pragma=cache_size(10)", "file:m?mode=memory&cache=shared&_pragma=cache_size(10)"},
	} {
		got, opts, err := Split(c.dsn, c.form)
		if err != nil || got != c.want || opts.TTL != 5*time.Second {
			t.Errorf("Split(%q) = %q, TTL %v, %v", c.dsn, got, opts.TTL, err)
		}
	}
	for _, dsn := range []string{"", "registeredConnConfig0", "host='unclosed", "postgres://h/db?a=%zz&"} {
		if got, _, err := Split(dsn, Postgres); err != nil || got != dsn {
			t.Errorf("Split(%q) = %q, %v", dsn, got, err)
		}
	}
}

func TestValuesAndDefaults(t *testing.T) {
	for query, want := range map[string]sqlcache.Options{
		"":               {Mode: "on", TTL: time.Minute, Size: 256 << 20, MaxEntry: 4 << 20},
		"cache_size=2mb": {Mode: "on", TTL: time.Minute, Size: 2 << 20, MaxEntry: 512 << 10},
		"cache_policy=table&cache_mode=shadow&cache_ttl=0&cache_size=1.5GiB&cache_max_entry=100&cache_tables=a,+s.b*&cache_exclude=c&cache_exclude=d&cache_verify=0.5": {
			Policy: odg.PolicyTable, Mode: "shadow", TTL: sqlcache.NoTTL, Size: 3 << 29, MaxEntry: 100,
			Tables: []string{"a", "s.b*"}, Exclude: []string{"c", "d"}, Verify: 0.5,
		},
	} {
		want.Logger, want.Update, want.Coherence = slog.Default(), "new-dynamic", "o2pl"
		want.Feed, want.UncoveredTTL, want.Poll, want.MaxAge, want.AlexThreshold = "none", 2*time.Second, time.Second, time.Hour, 0.1
		if _, got, err := Split("x.db?"+query, SQLite); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", query, got, err)
		}
	}
}

func TestErrorsNameTheCause(t *testing.T) {
	for option, want := range map[string]string{
		"cache_polcy=value":                      `"cache_polcy"; did you mean cache_policy?`,
		"CACHE_TTL=1s":                           "did you mean cache_ttl?",
		"cache_policy=colum":                     "cache_policy: \"colum\" is not one of value, column, table, all; did you mean column?",
		"cache_mode=":                            "cache_mode",
		"cache_ttl=30":                           `cache_ttl: "30" is not a duration`,
		"cache_ttl=-1s":                          "cache_ttl",
		"cache_size=lots":                        `cache_size: "lots" is not a size`,
		"cache_size=0":                           "cache_size",
		"cache_size=NaN":                         "cache_size",
		"cache_size=4KB":                         "least size, 1MB",
		"cache_max_entry=1GB":                    "cache_max_entry",
		"cache_verify=2":                         "cache_verify",
		"cache_verify=NaN":                       "cache_verify",
		"cache_tables=[a":                        "cache_tables",
		"cache_admin=0.0.0.0:9000":               "cache_admin",
		"cache_update=dinamic":                   "did you mean dynamic?",
		"cache_coherence=o2pl":                   "cache_coherence needs cache_nats",
		"cache_nats=":                            "cache_nats",
		"cache_nats=nats://a,http://u:hunter2@b": "cache_nats: URL 2",
		"cache_nats=nats://u:hunter2@b:port":     "cache_nats: URL 1",
		"cache_nats_ca=ca.pem":                   "cache_nats_ca: it needs cache_nats",
		"cache_feed=always":                      "cache_feed",
		"cache_coherence=server":                 "cache_coherence needs cache_nats",
		"cache_coherence=slidingttl":             "did you mean sliding-ttl?",
		"cache_poll=0":                           "cache_poll: 0s is not above zero",
		"cache_max_age=5":                        "cache_max_age: \"5\" is not a duration",
		"cache_alex_threshold=NaN":               "cache_alex_threshold",
		"cache_revalidate=perhaps":               "cache_revalidate",
		"cache_feed_dsn=postgres://u:hunter2@b":  "cache_feed_dsn needs cache_feed=logical",
	} {
		for _, dsn := range []string{"postgres://app:hunter2@db/shop?" + option, "password=hunter2 " + option} {
			_, _, err := Split(dsn, Postgres)
			if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
				t.Errorf("%s: got %v, want %s", dsn, err, want)
			}
		}
	}
}

func TestTimeLimitsFollowTheScheme(t *testing.T) {
	for options, want := range map[string]string{
		"":                                "1m0s 2s",
		"cache_feed=triggers":             "-1ns 2s",
		"cache_feed=logical cache_ttl=0":  "-1ns 2s",
		"cache_feed=logical cache_ttl=5m": "5m0s 5m0s",
		"cache_feed=logical cache_uncovered_ttl=1h": "-1ns 1h0m0s",
		"cache_feed=logical cache_coherence=ttl":    "1m0s 2s",
		"cache_coherence=poll":                      "1m0s 2s",
		"cache_coherence=ttl cache_ttl=0":           "needs a cache_ttl above zero",
		"cache_coherence=poll cache_feed=logical":   "leave cache_feed=logical out",
	} {
		_, o, err := Split(options, Postgres)
		if got := fmt.Sprint(o.TTL, o.UncoveredTTL); err == nil && got != want || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %s and %v, want %s", options, got, err, want)
		}
	}
}

func TestTableFilters(t *testing.T) {
	o := &sqlcache.Options{Tables: []string{"items", "ref.*"}, Exclude: []string{`"Audit"_*`}}
	if !Listed(o, "public", "items") || !Listed(o, "ref", "units") || Listed(o, "public", "units") {
		t.Error("cache_tables admits the wrong tables")
	}
	if !Excluded(o, "public", "audit_2030") || Excluded(o, "audit_x", "items") {
		t.Error("cache_exclude names the wrong tables")
	}
}

func TestEveryOptionIsDocumented(t *testing.T) {
	page, err := os.ReadFile("../../docs/options.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, o := range options {
		if !strings.Contains(string(page), "`"+o.name+"`") {
			t.Errorf("docs/options.md lacks %s", o.name)
		}
	}
}
