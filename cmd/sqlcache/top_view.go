package main

import (
	"context"
	"fmt"
	"slices"
	"strings"

	tea "charm.land/bubbletea/v2"
	"github.com/charmbracelet/x/ansi"
)

const longestHistory = 240

// A topView is the model of top's screen.
type topView struct {
	ctx    context.Context
	meter  *meter
	colour bool

	width, height int
	history       []sample
	err           error
	list          int // in topLists
	paused        bool
}

var topLists = []struct {
	title string
	of    func(sample) []rates
}{
	{"statement", func(s sample) []rates { return s.Statements }},
	{"table", func(s sample) []rates { return s.Tables }},
	{"peer", func(s sample) []rates { return s.Peers }},
}

type reading struct {
	sample sample
	err    error
}

func (v *topView) Init() tea.Cmd {
	return func() tea.Msg {
		s, err := v.meter.next(v.ctx)
		return reading{s, err}
	}
}

func (v *topView) Update(msg tea.Msg) (tea.Model, tea.Cmd) {
	switch msg := msg.(type) {
	case tea.WindowSizeMsg:
		v.width, v.height = msg.Width, msg.Height
	case reading:
		if v.err = msg.err; !v.paused {
			v.history = append(v.history[max(0, len(v.history)-longestHistory+1):], msg.sample)
		}
		return v, v.Init()
	case tea.KeyPressMsg:
		switch msg.String() {
		case "q", "esc", "ctrl+c":
			return v, tea.Quit
		case "tab", "right":
			v.list = (v.list + 1) % len(topLists)
		case "shift+tab", "left":
			v.list = (v.list + len(topLists) - 1) % len(topLists)
		case "space":
			v.paused = !v.paused
		}
	}
	return v, nil
}

func (v *topView) View() tea.View {
	view := tea.NewView(v.render())
	view.AltScreen = true
	return view
}

func (v *topView) render() string {
	if len(v.history) == 0 || v.width == 0 {
		return "measuring…"
	}
	s, now := &screen{width: v.width, colour: v.colour}, v.history[len(v.history)-1]
	title := fmt.Sprintf("%s  %s  %s  saving %.2f s a second", s.styled(bold, "sqlcache top"), plural(int64(len(now.Peers)), "handle"), size(now.Bytes), now.Saved)
	if v.paused {
		title += s.styled(yellow, "  paused")
	}
	fmt.Fprintln(s, title)
	if v.err != nil {
		s.paragraph("", s.styled(red, printable(v.err.Error())))
	}
	fmt.Fprintln(s)
	gauge := func(name, value, style string, top float64, of func(sample) float64) {
		const lead = 27
		fmt.Fprintf(s, "%-16s %8s  %s\n", name, value, s.styled(style, v.sparkline(v.width-lead, top, of)))
	}
	gauge("hit rate", now.hitRate(), green, 1, func(s sample) float64 { return s.share() })
	gauge("hits/s", rate(now.Hits), green, 0, func(s sample) float64 { return s.Hits })
	gauge("misses/s", rate(now.Misses), yellow, 0, func(s sample) float64 { return s.Misses })
	gauge("bypasses/s", rate(now.Bypasses), yellow, 0, func(s sample) float64 { return s.Bypasses })
	gauge("invalidations/s", rate(now.Invalidations), cyan, 0, func(s sample) float64 { return s.Invalidations })
	fmt.Fprintln(s)
	v.table(s, now, v.height-strings.Count(s.String(), "\n")-2)

	lines := strings.Split(strings.TrimSuffix(s.String(), "\n"), "\n")
	lines = append(lines, make([]string, max(0, v.height-1-len(lines)))...)
	lines = append(lines[:min(len(lines), max(1, v.height-1))], "tab: by "+topLists[(v.list+1)%len(topLists)].title+"   space: pause   q: quit")
	for i := range lines {
		lines[i] = ansi.Truncate(lines[i], v.width, "")
	}
	return strings.Join(lines, "\n")
}

func (v *topView) table(s *screen, now sample, room int) {
	const trend = 12
	list := topLists[v.list]
	all := list.of(now)
	var rows [][]string
	for _, r := range all[:min(len(all), max(0, room))] {
		history := v.sparkline(trend, 0, func(s sample) float64 {
			if i := slices.IndexFunc(list.of(s), func(other rates) bool { return other.Name == r.Name }); i >= 0 {
				return list.of(s)[i].reads()
			}
			return 0
		})
		name := printable(r.Name)
		if r.State != "" {
			name += ", " + r.State
		}
		rows = append(rows, []string{rate(r.reads()), history, r.hitRate(), rate(r.Bypasses), rate(r.Invalidations), size(r.Bytes), name})
	}
	s.table([]column{{"READS/S", 0}, {"TREND", 2}, {"HIT RATE", 1}, {"BYPASS/S", 4}, {"INVAL/S", 3}, {"MEMORY", 5}, {strings.ToUpper(list.title), 0}}, rows)
}

// sparkline draws the latest samples, up to top or else to the highest of them.
func (v *topView) sparkline(width int, top float64, of func(sample) float64) string {
	bars := []rune(" ▁▂▃▄▅▆▇█")
	recent := v.history[max(0, len(v.history)-max(0, width)):]
	for _, s := range recent {
		top = max(top, of(s))
	}
	line := make([]rune, len(recent))
	for i, s := range recent {
		if line[i] = bars[0]; of(s) > 0 {
			line[i] = bars[1+int(of(s)/top*float64(len(bars)-2)+0.5)]
		}
	}
	return string(line)
}
