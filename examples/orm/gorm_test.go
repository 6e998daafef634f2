package orm

import (
	"errors"
	"testing"
	"time"

	"gorm.io/driver/mysql"
	"gorm.io/driver/postgres"
	"gorm.io/driver/sqlite"
	"gorm.io/gorm"
	"gorm.io/gorm/clause"
	"gorm.io/gorm/logger"
)

func TestGORM(t *testing.T) {
	compare(t, everywhere, func(r *trial) { gormWork(r, false) })
}

func TestGORMWithPreparedStatements(t *testing.T) {
	compare(t, []backend{onPq}, func(r *trial) { gormWork(r, true) })
}

func openGORM(r *trial, prepare bool) *gorm.DB {
	var dialector gorm.Dialector
	switch r.backend {
	case onPq:
		dialector = postgres.New(postgres.Config{Conn: r.db, DriverName: r.driver})
	case onPgx:
		dialector = postgres.New(postgres.Config{Conn: r.db})
	case onMySQL:
		dialector = mysql.New(mysql.Config{Conn: r.db})
	case onSQLite:
		dialector = sqlite.New(sqlite.Config{Conn: r.db})
	}
	now := time.Date(2030, 1, 2, 3, 4, 5, 678912345, time.UTC)
	db, err := gorm.Open(dialector, &gorm.Config{
		PrepareStmt: prepare, Logger: logger.Discard,
		NowFunc: func() time.Time { now = now.Add(time.Second); return now },
	})
	check(r.T, err)
	return db
}

func gormWork(r *trial, prepare bool) {
	type Tag struct {
		ID   uint
		Name string
	}
	type Book struct {
		gorm.Model
		AuthorID uint
		Title    string
		Price    float64
		Tags     []Tag `gorm:"many2many:book_tags"`
	}
	type Profile struct {
		ID, AuthorID uint
		Links        []string `gorm:"serializer:json"`
	}
	type Author struct {
		gorm.Model
		Name    string `gorm:"uniqueIndex;size:50"`
		Age     int
		Active  bool `gorm:"default:true"`
		Profile *Profile
		Books   []Book
	}
	db := openGORM(r, prepare)
	byID := func(db *gorm.DB) *gorm.DB { return db.Order("id") }
	done := func(tx *gorm.DB) (any, error) { return tx.RowsAffected, tx.Error }
	migrate := func() (any, error) { return nil, db.AutoMigrate(&Author{}, &Profile{}, &Book{}, &Tag{}) }

	r.write("migrate", migrate)
	ann := Author{Name: "Ann", Age: 30, Profile: &Profile{Links: []string{"a"}}, Books: []Book{{Title: "A1", Price: 9.5, Tags: []Tag{{Name: "old"}}}, {Title: "A2"}}}
	bob := Author{Name: "Bob", Age: 40, Books: []Book{{Title: "B1", Price: 20}}}
	r.write("create", func() (any, error) { return done(db.Create([]*Author{&ann, &bob})) })

	r.watch("find Ann", func() (any, error) { var a Author; return &a, db.First(&a, ann.ID).Error })
	r.watch("find Bob", func() (any, error) { var a Author; return &a, db.First(&a, bob.ID).Error })
	r.watch("by name", func() (any, error) { var a Author; return &a, db.Where(&Author{Name: "Ann"}).Take(&a).Error })
	r.watch("absent", func() (any, error) { var a Author; return &a, db.First(&a, "name = ?", "Cy").Error })
	r.watch("preload", func() (any, error) {
		var a Author
		return &a, db.Preload("Books", byID).Preload("Books.Tags", byID).Preload("Profile").First(&a, ann.ID).Error
	})
	r.watch("join", func() (any, error) { var a Author; return &a, db.Joins("Profile").First(&a, ann.ID).Error })
	r.watch("association", func() (any, error) {
		var tags []Tag
		return &tags, db.Model(&ann.Books[0]).Order("id").Association("Tags").Find(&tags)
	})
	r.watch("page", func() (any, error) {
		var all []Author
		return &all, db.Preload("Books", byID).Order("age DESC, id").Limit(2).Offset(1).Find(&all).Error
	})
	r.watch("count", func() (any, error) { var n int64; return &n, db.Model(&Author{}).Count(&n).Error })
	r.watch("pluck", func() (any, error) {
		var names []string
		return &names, db.Unscoped().Model(&Author{}).Where("name LIKE ?", "%o%").Order("id").Pluck("name", &names).Error
	})
	r.watch("maps", func() (any, error) { var m []map[string]any; return &m, db.Table("books").Order("id").Find(&m).Error })
	r.watch("group", func() (any, error) {
		var sums []struct{ AuthorID, Total float64 }
		return &sums, db.Model(&Book{}).Select("author_id, sum(price) AS total").Group("author_id").Order("author_id").Scan(&sums).Error
	})
	anns := []string{"find Ann", "preload", "join", "association"}
	andByName := append([]string{"by name"}, anns...)

	bob.Age++
	r.write("save", func() (any, error) { return done(db.Omit(clause.Associations).Save(&bob)) }, andByName...)
	r.write("save with associations", func() (any, error) { return done(db.Save(&bob)) }, andByName...)
	r.write("update", func() (any, error) {
		return done(db.Model(&Author{}).Where("id = ?", bob.ID).Update("age", gorm.Expr("age + ?", 1)))
	}, andByName...)
	r.write("update many", func() (any, error) {
		return done(db.Model(&Book{}).Where("price > ?", 10).Updates(map[string]any{"price": 11}))
	}, "find Ann", "find Bob", "count")
	cy := Author{Name: "Cy"}
	r.write("first or create", func() (any, error) { return &cy, db.FirstOrCreate(&cy, Author{Name: "Cy"}).Error }, andByName...)
	r.write("upsert by key", func() (any, error) {
		return done(db.Clauses(clause.OnConflict{UpdateAll: true}).Create(&Author{Model: gorm.Model{ID: cy.ID}, Name: "Cy", Age: 7}))
	}, anns...)
	r.write("upsert by name", func() (any, error) {
		onName := clause.OnConflict{Columns: []clause.Column{{Name: "name"}}, DoUpdates: clause.AssignmentColumns([]string{"age"})}
		return done(db.Clauses(onName).Create(&[]Author{{Name: "Bob", Age: 50}, {Name: "Dot", Age: 60}}))
	}, andByName...)
	r.write("duplicate", func() (any, error) { return refused(db.Create(&Author{Name: "Ann"}).Error) }, andByName...)
	r.write("append", func() (any, error) { return nil, db.Model(&ann.Books[0]).Association("Tags").Append(&Tag{Name: "new"}) }, "find Ann")
	r.write("replace", func() (any, error) {
		return nil, db.Model(&ann.Books[0]).Association("Tags").Replace(&Tag{Name: "only"})
	}, "find Ann")
	r.write("transaction", func() (any, error) {
		var seen Author
		return &seen, db.Transaction(func(tx *gorm.DB) error {
			locked := tx.Clauses(clause.Locking{Strength: clause.LockingStrengthUpdate}).First(&Author{}, bob.ID).Error
			kept := tx.Model(&Author{}).Where("id = ?", bob.ID).Update("age", 51).Error
			_ = tx.Transaction(func(tx *gorm.DB) error {
				return errors.Join(tx.Model(&Author{}).Where("id = ?", bob.ID).Update("age", 99).Error, errors.New("back to the savepoint"))
			})
			return errors.Join(locked, kept, tx.First(&seen, bob.ID).Error)
		})
	}, andByName...)
	r.write("rollback", func() (any, error) {
		var seen Author
		tx := db.Begin()
		return &seen, errors.Join(tx.Model(&Author{}).Where("id = ?", ann.ID).Update("age", 0).Error, tx.First(&seen, ann.ID).Error, tx.Rollback().Error)
	}, andByName...)
	r.write("soft delete", func() (any, error) { return done(db.Delete(&Author{}, bob.ID)) }, andByName...)
	r.write("restore", func() (any, error) {
		return done(db.Unscoped().Model(&Author{}).Where("id = ?", bob.ID).Update("deleted_at", nil))
	}, andByName...)
	r.write("delete", func() (any, error) { return done(db.Unscoped().Delete(&cy)) }, andByName...)
	ann.Age++
	r.write("save the row found", func() (any, error) { return done(db.Omit(clause.Associations).Save(&ann)) }, "find Bob")
	r.write("migrate again", migrate)
	r.write("add a column", func() (any, error) {
		type Author struct {
			gorm.Model
			Country string `gorm:"default:NZ;size:2"`
		}
		return nil, db.AutoMigrate(&Author{})
	})
}
