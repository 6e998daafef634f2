package chart

import (
	"fmt"
	"image/color"
	"math"
	"slices"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// plot returns a panel of Lines or Groups. A plain Y starts at zero, so that heights can be compared.
func (panel Panel) plot() (*plot.Plot, error) {
	p := plot.New()
	p.Title.Text, p.X.Label.Text = panel.Title, panel.XLabel
	p.Title.TextStyle.Font, p.Title.Padding = lettering(12, color.Black).Font, 4
	for _, axis := range []*plot.Axis{&p.X, &p.Y} {
		axis.Label.TextStyle.Font, axis.Tick.Label.Font = lettering(10, color.Black).Font, lettering(10, color.Black).Font
		axis.Tick.Marker, axis.Tick.Length = plot.TickerFunc(roundTicks), 3
	}
	p.Add(&plotter.Grid{Horizontal: draw.LineStyle{Color: faint, Width: 0.5}})

	if panel.Form == Groups {
		p.Add(groups(panel))
	}
	for _, t := range panel.Traces {
		if panel.Form != Lines || len(t.X) == 0 {
			continue
		}
		points := make(plotter.XYs, len(t.X))
		for i := range points {
			points[i] = plotter.XY{X: t.X[i], Y: t.Y[i]}
		}
		line, marks, err := plotter.NewLinePoints(points)
		if err != nil {
			return nil, err
		}
		line.LineStyle, marks.GlyphStyle = styleOf(t.Style).line, styleOf(t.Style).glyph
		p.Add(line, marks)
	}
	if panel.LogY {
		ticks := logTicks(p.Y.Min, p.Y.Max)
		p.Y.Scale, p.Y.Tick.Marker, p.Y.Min, p.Y.Max = plot.LogScale{}, ticks, ticks[0].Value, ticks[len(ticks)-1].Value
	} else {
		p.Y.Min, p.Y.Max = 0, roundUp(max(p.Y.Max, panel.Top))
	}

	if panel.Ticks == nil {
		p.X.Min, p.X.Max = 0, roundUp(p.X.Max)
		return p, nil
	}
	var ticks plot.ConstantTicks
	for _, t := range panel.Ticks {
		ticks = append(ticks, plot.Tick{Value: t.X, Label: t.Label})
	}
	if p.X.Tick.Marker = ticks; panel.LogX && p.X.Min > 0 && p.X.Min < p.X.Max {
		p.X.Scale = plot.LogScale{}
	}
	return p, nil
}

// step returns a round distance of which at most five reach most.
func step(most float64) float64 {
	power := math.Pow(10, math.Floor(math.Log10(most/5)))
	for _, digit := range []float64{1, 2, 5} {
		if 5*digit*power >= most {
			return digit * power
		}
	}
	return 10 * power
}

func roundUp(most float64) float64 {
	if most <= 0 {
		return 1
	}
	return math.Ceil(most/step(most)) * step(most)
}

func roundTicks(_, most float64) (ticks []plot.Tick) {
	for i := range int(most/step(most)+1e-9) + 1 {
		value := float64(i) * step(most)
		ticks = append(ticks, plot.Tick{Value: value, Label: short(value)})
	}
	return ticks
}

// logTicks returns the powers of ten, times 1, 2 and 5, that span the values.
func logTicks(least, most float64) (ticks plot.ConstantTicks) {
	for power := math.Pow(10, math.Floor(math.Log10(least))); ; power *= 10 {
		for _, value := range []float64{power, 2 * power, 5 * power} {
			if value <= least {
				ticks = nil
			}
			if ticks = append(ticks, plot.Tick{Value: value, Label: short(value)}); value > most {
				return ticks
			}
		}
	}
}

// short keeps three digits.
func short(x float64) string {
	suffix := ""
	if x >= 1e6 {
		x, suffix = x/1e6, "M"
	} else if x >= 1e3 {
		x, suffix = x/1e3, "k"
	}
	x, _ = strconv.ParseFloat(fmt.Sprintf("%.3g", x), 64)
	return strconv.FormatFloat(x, 'f', -1, 64) + suffix
}

// groups differs from gonum's bar chart in that its bars take their width from the panel's.
type groups Panel

func (g groups) DataRange() (left, right, bottom, top float64) {
	for _, t := range g.Traces {
		top = slices.Max(append([]float64{top}, t.Y...))
	}
	return -0.5, float64(len(g.Ticks)) - 0.5, 0, top
}

func (g groups) Plot(c draw.Canvas, p *plot.Plot) {
	const used = 0.8 // of the room between ticks
	x, y := p.Transforms(&c)
	each := used / float64(len(g.Traces))
	for n, t := range g.Traces {
		for i := range t.X {
			left := t.X[i] - used/2 + each*float64(n)
			fill(c, styleOf(t.Style).line.Color, x(left), y(0), x(left+each), y(t.Y[i]))
		}
	}
}

// drawBars draws panels of Bars that have the same traces. It names those once, and gives each bar its value.
func drawBars(area draw.Canvas, row []Panel) {
	name, value := lettering(10, color.Black), lettering(9, color.Black)
	name.XAlign, name.YAlign, value.YAlign = draw.XRight, draw.YCenter, draw.YCenter
	middle := func(i int) vg.Length { return area.Max.Y - lineHeight - 4 - (vg.Length(i)+0.5)*barHeight }
	var names vg.Length
	for _, t := range row[0].Traces {
		names = max(names, name.Width(t.Name))
	}
	for i, t := range row[0].Traces {
		area.FillText(name, vg.Point{X: area.Min.X + names, Y: middle(i)}, t.Name)
	}

	const valueRoom = 44
	left := area.Min.X + names + 6
	each := (area.Max.X - left) / vg.Length(len(row))
	for _, panel := range row {
		area.FillText(lettering(11, color.Black), vg.Point{X: left, Y: area.Max.Y - lineHeight}, panel.Title)
		_, _, _, most := groups(panel).DataRange()
		for i, t := range panel.Traces {
			label, right := "-", left
			if len(t.Y) > 0 {
				label, right = short(t.Y[0]), left+(each-valueRoom)*vg.Length(t.Y[0]/max(most, math.SmallestNonzeroFloat64))
			}
			fill(area, styleOf(t.Style).line.Color, left, middle(i)-5, right, middle(i)+5)
			area.FillText(value, vg.Point{X: right + 3, Y: middle(i)}, label)
		}
		area.StrokeLine2(draw.LineStyle{Color: grey, Width: 0.5}, left, middle(-1)-barHeight/2, left, middle(len(panel.Traces))+barHeight/2)
		left += each
	}
}
