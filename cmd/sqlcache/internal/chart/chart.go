// Package chart draws a figure of several panels as a small PNG.
package chart

import (
	"image/color"
	"io"
	"slices"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgimg"
)

// A Figure is panels under one title and one legend.
type Figure struct {
	Title string
	Notes []string // lines beneath it
	// Rows are the panels. Each row is as wide as the figure.
	Rows [][]Panel
}

// A Form is how a panel shows its traces.
type Form uint8

// The forms.
const (
	Lines  Form = iota // X against Y
	Groups             // a group of bars at each tick, whose index is X
	Bars               // a named bar for the first Y of each trace
)

// A Panel is one plot.
type Panel struct {
	Form          Form
	Title, XLabel string
	Ticks         []Tick // if there are none, X is a plain scale
	// A logarithmic axis needs values above zero.
	LogX, LogY bool
	// Top is the least that the Y axis reaches.
	Top    float64
	Traces []Trace
}

// A Tick names a value of X.
type Tick struct {
	X     float64
	Label string
}

// A Trace is one thing's values.
type Trace struct {
	Name string
	// Style picks its colour and marker. Style 0 is for a baseline.
	Style int
	X, Y  []float64
}

const (
	width        = 720 // in points, as are the rest
	margin       = 10
	panelHeight  = 205
	barHeight    = 14
	lineHeight   = 14
	legendHeight = 17
	dpi          = 100
)

func lettering(size vg.Length, c color.Color) text.Style {
	return text.Style{Color: c, Font: font.Font{Typeface: "Liberation", Variant: "Sans", Size: size}, Handler: plot.DefaultTextHandler}
}

func (p Panel) height() vg.Length {
	if p.Form == Bars {
		return vg.Length(len(p.Traces)*barHeight + 36)
	}
	return panelHeight
}

// WritePNG draws the figure.
func (f Figure) WritePNG(w io.Writer) error {
	legend := f.legend()
	height := vg.Length(2*margin + (len(f.Notes)+2)*lineHeight + len(legend)*legendHeight)
	for _, row := range f.Rows {
		height += row[0].height()
	}
	image := vgimg.NewWith(vgimg.UseWH(width, height), vgimg.UseDPI(dpi))
	page := draw.New(image)

	top := height - margin - lineHeight
	page.FillText(lettering(15, color.Black), vg.Point{X: margin, Y: top}, f.Title)
	top -= 3
	for _, note := range f.Notes {
		top -= lineHeight
		page.FillText(lettering(10, grey), vg.Point{X: margin, Y: top}, note)
	}
	top -= lineHeight / 2
	for _, line := range legend {
		top -= legendHeight
		for _, k := range line {
			k.draw(page, top)
		}
	}
	for _, row := range f.Rows {
		top -= row[0].height()
		area := draw.Canvas{Canvas: image, Rectangle: vg.Rectangle{
			Min: vg.Point{X: margin, Y: top}, Max: vg.Point{X: width - margin, Y: top + row[0].height() - margin},
		}}
		if err := drawRow(area, row); err != nil {
			return err
		}
	}
	return encode(w, image.Image())
}

func drawRow(area draw.Canvas, row []Panel) error {
	if row[0].Form == Bars {
		drawBars(area, row)
		return nil
	}
	tiles := draw.Tiles{Rows: 1, Cols: len(row), PadX: 2 * margin}
	for i, panel := range row {
		p, err := panel.plot()
		if err != nil {
			return err
		}
		p.Draw(tiles.At(area, i, 0))
	}
	return nil
}

// A key is one entry of the legend.
type key struct {
	Trace
	form Form
	left vg.Length
}

const keySample = 24

// legend returns lines of keys, for the traces that their panels do not name.
func (f Figure) legend() (lines [][]key) {
	var named []string
	left := vg.Length(width)
	for _, panel := range slices.Concat(f.Rows...) {
		for _, t := range panel.Traces {
			if panel.Form == Bars || slices.Contains(named, t.Name) {
				continue
			}
			named = append(named, t.Name)
			room := keySample + 18 + lettering(11, color.Black).Width(t.Name)
			if left+room > width {
				lines, left = append(lines, nil), margin
			}
			lines[len(lines)-1] = append(lines[len(lines)-1], key{t, panel.Form, left})
			left += room
		}
	}
	return lines
}

func (k key) draw(page draw.Canvas, y vg.Length) {
	s, middle := styleOf(k.Style), y+6
	if k.form == Lines {
		page.StrokeLine2(s.line, k.left, middle, k.left+keySample, middle)
		page.DrawGlyph(s.glyph, vg.Point{X: k.left + keySample/2, Y: middle})
	} else {
		fill(page, s.line.Color, k.left, middle-5, k.left+keySample, middle+5)
	}
	page.FillText(lettering(11, color.Black), vg.Point{X: k.left + keySample + 4, Y: y}, k.Name)
}

func fill(c draw.Canvas, colour color.Color, left, bottom, right, top vg.Length) {
	c.FillPolygon(colour, []vg.Point{{X: left, Y: bottom}, {X: right, Y: bottom}, {X: right, Y: top}, {X: left, Y: top}})
}
