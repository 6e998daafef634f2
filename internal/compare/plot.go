package main

import (
	"errors"
	"fmt"
	"image/color"
	"math"
	"os"
	"slices"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgimg"
)

// Okabe and Ito's colours, which the colour-blind can tell apart.
var (
	blue      = color.RGBA{0, 114, 178, 255}
	sky       = color.RGBA{86, 180, 233, 255}
	green     = color.RGBA{0, 158, 115, 255}
	orange    = color.RGBA{230, 159, 0, 255}
	vermilion = color.RGBA{213, 94, 0, 255}
	grey      = color.Gray{130}
	faint     = color.Gray{225}
)

var glyphs = map[sideName]draw.GlyphStyle{
	floor:    {Color: color.Black, Radius: 4, Shape: draw.PlusGlyph{}},
	barePQ:   {Color: grey, Radius: 5.5, Shape: draw.BoxGlyph{}},
	barePgx:  {Color: grey, Radius: 4.5, Shape: draw.SquareGlyph{}},
	pgpool:   {Color: orange, Radius: 5, Shape: draw.PyramidGlyph{}},
	aside:    {Color: green, Radius: 3.5, Shape: draw.BoxGlyph{}},
	cachedPQ: {Color: blue, Radius: 3.5, Shape: draw.CircleGlyph{}},
}

// picture draws the times of the rivals beside how near sqlcache is to its limits.
func (r *report) picture(path string) error {
	panels := []*plot.Plot{r.timesPanel()}
	if p, err := r.limitsPanel(); err != nil {
		return err
	} else if p != nil {
		panels = append(panels, p)
	}
	image := vgimg.NewWith(vgimg.UseWH(13*vg.Inch, 6.5*vg.Inch), vgimg.UseDPI(110))
	tiles := draw.Tiles{Rows: 1, Cols: len(panels), PadX: 30, PadTop: 8, PadBottom: 8, PadLeft: 8, PadRight: 16}
	for i, p := range panels {
		p.Draw(tiles.At(draw.New(image), i, 0))
	}
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	_, err = vgimg.PngCanvas{Canvas: image}.WriteTo(f)
	return errors.Join(err, f.Close())
}

// newPanel has a line for each of rows, from the top down, on a logarithmic scale.
func newPanel(title, axis string, rows []string) *plot.Plot {
	p := plot.New()
	p.Title.Text, p.X.Label.Text, p.X.Scale = title, axis, plot.LogScale{}
	sans := font.Font{Typeface: "Liberation", Variant: "Sans", Size: 11}
	p.X.Label.TextStyle.Font, p.X.Tick.Label.Font, p.Y.Tick.Label.Font, p.Legend.TextStyle.Font = sans, sans, sans, sans
	p.Title.TextStyle.Font, p.Title.Padding = font.From(sans, 14), 8
	var ticks plot.ConstantTicks
	for i, row := range rows {
		ticks = append(ticks, plot.Tick{Value: float64(-i), Label: row})
	}
	p.Y.Tick.Marker, p.Y.Tick.Length, p.Y.Width = ticks, 0, 0
	p.Y.Min, p.Y.Max = 0.5-float64(len(rows)), 0.5
	p.Add(&plotter.Grid{Horizontal: draw.LineStyle{Color: faint, Width: 0.5}, Vertical: draw.LineStyle{Color: faint, Width: 0.5}})
	return p
}

// timesPanel shows each workload in the first mode that it was run in. If any
// was run against the other caches, it shows only those.
func (r *report) timesPanel() *plot.Plot {
	cells := slices.CompactFunc(slices.Clone(r.Cells), func(a, b cellResult) bool { return a.cell.title() == b.cell.title() })
	if contested := slices.DeleteFunc(slices.Clone(cells), func(c cellResult) bool { return !slices.Contains(c.cell.sides, aside) }); len(contested) > 0 {
		cells = contested
	}
	var rows []string
	for _, c := range cells {
		if rows = append(rows, c.cell.title()); c.cell.mode != serial[0] {
			rows[len(rows)-1] = c.Name
		}
	}
	p := newPanel("Time for a call", "further left is faster", rows)
	for _, name := range everySide {
		var points plotter.XYs
		for i, c := range cells {
			if s, ok := c.side(name); ok {
				points = append(points, plotter.XY{X: max(s.Nanos.Median, 1), Y: float64(-i)})
			}
		}
		if style, shown := glyphs[name]; shown && points != nil {
			dots := &plotter.Scatter{XYs: points, GlyphStyle: style}
			p.Add(dots)
			p.Legend.Add(string(name), dots)
			p.Y.Min -= 0.04 * float64(len(rows)) // room for the legend
		}
	}
	p.Legend.Left, p.Legend.Padding = true, 3
	p.X.Min, p.X.Max = math.Pow(10, math.Floor(math.Log10(p.X.Min))), max(2*p.X.Max, p.X.Min*10)
	p.X.Tick.Marker = plot.ConstantTicks{
		{Value: 1e1, Label: "10 ns"}, {Value: 1e2, Label: "100 ns"}, {Value: 1e3, Label: "1 µs"}, {Value: 1e4, Label: "10 µs"},
		{Value: 1e5, Label: "100 µs"}, {Value: 1e6, Label: "1 ms"}, {Value: 1e7, Label: "10 ms"},
	}
	return p
}

// limitsPanel shows each workload's worst ratio, of all its modes. It is nil if none has a limit.
func (r *report) limitsPanel() (*plot.Plot, error) {
	var rows []string
	var worst []verdict
	for _, c := range r.Cells {
		for _, v := range c.Verdicts {
			if v.Spread == nil || v.AtLeast {
				continue
			}
			row := fmt.Sprint(c.cell.title(), " ÷ ", c.Sides[0].Name)
			if i := slices.Index(rows, row); i < 0 {
				rows, worst = append(rows, row), append(worst, v)
			} else if v.Value > worst[i].Value {
				worst[i] = v
			}
		}
	}
	if rows == nil {
		return nil, nil
	}
	p := newPanel("sqlcache against its limits, in its worst mode", "ratio of times: median, quartiles, and | the limit", rows)
	p.X.Scale, p.X.Min = plot.LinearScale{}, 0
	for i, v := range worst {
		y, ink := float64(-i), blue
		if !v.Met {
			ink = vermilion
		}
		label, err := plotter.NewLabels(plotter.XYLabels{XYs: plotter.XYs{{X: max(v.Limit, v.Spread.High), Y: y}}, Labels: []string{figure(v.Value)}})
		if err != nil {
			return nil, err
		}
		label.Offset = vg.Point{X: 6, Y: 2}
		label.TextStyle[0].Font, label.TextStyle[0].Color, label.TextStyle[0].YAlign = p.Y.Tick.Label.Font, ink, draw.YCenter
		p.Add(
			&plotter.Line{XYs: plotter.XYs{{X: v.Spread.Low, Y: y}, {X: v.Spread.High, Y: y}}, LineStyle: draw.LineStyle{Color: sky, Width: 3}},
			&plotter.Line{XYs: plotter.XYs{{X: v.Limit, Y: y - 0.4}, {X: v.Limit, Y: y + 0.4}}, LineStyle: draw.LineStyle{Color: color.Black, Width: 1.5}},
			&plotter.Scatter{XYs: plotter.XYs{{X: v.Value, Y: y}}, GlyphStyle: draw.GlyphStyle{Color: ink, Radius: 3.5, Shape: draw.CircleGlyph{}}},
			label,
		)
	}
	return p, nil
}
